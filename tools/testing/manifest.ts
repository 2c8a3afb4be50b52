// The manifest that a test runs: the author's, or one around a lone source file, with the options laid over it.

import { basename, dirname, extname, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { CodedError } from '../../base/coded-error.js'
import type { Contract } from '../../runtime/module/index.js'
import { isBuiltIn } from '../../runtime/plan/descriptors/built-ins.js'
import type { ManifestInput, ModuleInput } from '../../runtime/plan/manifest/schema.js'
import { moduleNameFrom, ownModules, readProject } from '../kit/project.js'
import type { DevnetFacts, StartModuleOptions } from './options.js'

type Options = StartModuleOptions<Contract, unknown>

export type Subject = { readonly name: string; readonly folder: string; readonly manifest: Partial<ManifestInput> }

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

export async function readSubject(where: string | URL, { name, standIns = {} }: Options): Promise<Subject> {
  const path = typeof where === 'string' && !where.startsWith('file:') ? resolve(where) : fileURLToPath(where)
  if (extname(path) !== '.toml') {
    const own = name ?? moduleNameFrom(basename(path, extname(path)))
    const calls = Object.entries(standIns).flatMap(([module, services]) =>
      Object.keys(services).map((service) => `${module}.${service}`),
    )
    return { name: own, folder: dirname(path), manifest: { modules: { [own]: { source: path, calls } } } }
  }
  const project = await readProject(path)
  const names = ownModules(project)
    .map(([each]) => each)
    .filter((each) => !Object.hasOwn(standIns, each))
  const [chosen, another] = names.filter((each) => each === (name ?? each))
  if (!chosen || another)
    throw invalid(
      `Choose the module to test with the option \`name\`. ${basename(path)} has: ${names.join(', ') || 'none of your own'}.`,
    )
  return { name: chosen, folder: project.folder, manifest: project.manifest }
}

/** So that tests can run side by side. An internal listener's address is how other modules find it, and stays. */
function onFreePorts(entry: ModuleInput): ModuleInput {
  const listeners = Object.entries(entry.listen ?? {}).map(([name, listener]) => {
    const port = Number(listener.address.split(':').at(-1))
    const own = entry.program !== undefined && port > 0 && { program_port: port }
    return [name, listener.internal ? listener : { ...own, ...listener, address: '127.0.0.1:0' }]
  })
  return { ...entry, listen: Object.fromEntries(listeners) }
}

/** `bridged` are the stand-ins and the test's own caller. In the devnet, its built-in modules take the place of the manifest's. */
export function modulesFor(
  { name, manifest }: Subject,
  options: Options,
  bridged: Readonly<Record<string, ModuleInput>>,
  devnet?: DevnetFacts,
): Record<string, ModuleInput> {
  const { calls, connect, listen, store, logs, flashtestation, memory, secrets = {} } = options
  if (typeof options.config === 'function' && !devnet)
    throw invalid('`config` can be a function only with the option `devnet`.')
  const config = typeof options.config === 'function' ? options.config(devnet) : options.config
  const written = Object.entries(manifest.modules ?? {}).filter(([, { use }]) => !(devnet && isBuiltIn(use)))
  const all: Record<string, ModuleInput> = {
    ...Object.fromEntries(written.map(([each, entry]) => [each, onFreePorts(entry)])),
    ...options.modules,
  }
  const given = Object.entries({ calls, connect, listen, store, logs, flashtestation, memory, config }).filter(
    ([, value]) => value !== undefined,
  )
  const entry: ModuleInput = { ...all[name], ...Object.fromEntries(given) }
  const own = {
    ...entry,
    secrets: [...(entry.secrets ?? []), ...Object.keys(secrets).filter((secret) => !secret.includes('.'))],
    connect: [...(entry.connect ?? []), ...Object.values(devnet?.endpoints ?? {}).map((url) => new URL(url).host)],
  }
  return { ...all, [name]: own, ...bridged }
}
