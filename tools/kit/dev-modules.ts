// What `dev --module` adds to the devnet's enclave.

import { existsSync } from 'node:fs'
import { basename, dirname, extname, join, resolve } from 'node:path'
import type { DevnetOptions } from 'redoubt/devnet'
import { CodedError } from '../../base/coded-error.js'
import { installedBinaries } from '../../runtime/plan/binaries.js'
import { Bundler } from '../../runtime/plan/bundling/bundler.js'
import type { ModuleInput } from '../../runtime/plan/manifest/schema.js'
import { readModuleCode } from '../../runtime/plan/module-code.js'
import { findSource } from '../../runtime/plan/module-source.js'
import { moduleInputNames } from '../../runtime/provisioning/input-names.js'
import { readLocally } from '../../runtime/provisioning/local-inputs.js'
import { planOf } from './plan-of.js'
import { entryBeside, moduleNameFrom, ownModules, type Project, readProject } from './project.js'

export type DevModules = {
  readonly options: Pick<DevnetOptions, 'modules' | 'folder' | 'values'>
  readonly files: readonly string[]
}

/** `file` is a manifest, or a module's source. One that no manifest beside it names gets grants to play with. */
export async function readDevModules(file: string): Promise<DevModules> {
  const path = resolve(file)
  if (!existsSync(path)) throw new CodedError('MODULE_INVALID', `${file} does not exist.`)
  const project =
    extname(path) === '.toml' ? await readProject(file) : (await entryBeside(path, dirname(path)))?.project
  return project ? fromProject(project) : fromSource(path)
}

async function fromProject(project: Project): Promise<DevModules> {
  const { folder } = project
  const own = ownModules(project)
  const { workload, files } = await planOf(project.file)
  const modules = workload.modules.filter(({ name }) => own.some(([each]) => each === name))
  const values = await readLocally(moduleInputNames({ modules }), join(folder, '.redoubt', 'secrets'), {})
  return { options: { folder, modules: () => Object.fromEntries(own), values: Object.fromEntries(values) }, files }
}

async function fromSource(source: string): Promise<DevModules> {
  const folder = dirname(source)
  const name = moduleNameFrom(basename(source, extname(source)))
  const origin = await findSource(source, folder)
  const bundler = new Bundler()
  const code = readModuleCode(origin, folder, bundler, installedBinaries).finally(() => bundler.close())
  const entryFor = (endpoints: Readonly<Record<string, string>>): ModuleInput => ({
    source,
    calls: ['signer.pubkeys', 'signer.sign'],
    connect: Object.values(endpoints).map((url) => new URL(url).host),
    listen: { api: { address: '127.0.0.1:0', tls: 'attested' } },
    store: true,
  })
  return {
    options: { folder, modules: ({ endpoints }) => ({ [name]: entryFor(endpoints) }) },
    files: (await code).sources,
  }
}
