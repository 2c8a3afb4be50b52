import type { Hex } from '../../attestation/bytes.js'
import { messageOf } from '../../attestation/coded-error.js'
import type { Workload } from '../../attestation/module-events.js'
import { buildModuleLog, type ModuleLog } from '../../attestation/module-log.js'
import type { Configuration } from '../configuration.js'
import { controlGrant, sortedSet } from '../manifest/grants.js'
import { inlineFiles } from '../manifest/inline-files.js'
import { type BuiltIns, type ResolvedModule, resolveModules } from '../manifest/modules.js'
import { type ManifestSource, readManifest } from '../manifest/read.js'
import type { Manifest } from '../manifest/schema.js'
import { VERSION } from '../version.js'
import { Bundler } from './bundler.js'
import { type Files, hashFiles } from './files.js'
import { readModuleCode } from './module-code.js'
import { type RuntimeCode, readRuntimeCode } from './runtime-code.js'

export type PlannedModule = ResolvedModule & { readonly files: Files; readonly hash: Hex }

/** Everything that an enclave will run, held in memory, with the log that measures it. */
export type Plan = {
  readonly manifest: Manifest
  readonly folder: string
  readonly configuration: Configuration
  /** The files that the settings came from. */
  readonly files: readonly string[]
  readonly runtime: RuntimeCode
  /** Sorted by name. */
  readonly modules: readonly PlannedModule[]
  readonly workload: Workload
  readonly log: ModuleLog
}

export async function planEnclave(configuration: Configuration, builtIns: BuiltIns, sandbox: boolean): Promise<Plan> {
  const source = await readManifest(configuration)
  await inlineFiles(source, builtIns)
  const { manifest, folder, files } = source
  const [runtime, modules] = await Promise.all([readRuntimeCode(), withCode(source, resolveModules(source, builtIns))])
  const { control, metrics, store } = manifest
  const { tls: _attested, http2: _always, ...controlListener } = controlGrant(manifest)
  const workload: Workload = {
    runtime: { type: 'runtime', version: VERSION, hash: runtime.hash, sandbox },
    manifest: {
      type: 'manifest',
      name: manifest.name,
      operators: sortedSet(manifest.operators),
      storeKey: store.key,
      host: {
        control: controlListener,
        metrics: metrics?.listen ?? null,
        quotesPerSecond: control.quotes_per_second,
        storeQuota: store.quota,
        timeouts: Object.fromEntries(
          modules.map(({ name, startSeconds, hangSeconds }) => [name, { startSeconds, hangSeconds }]),
        ),
      },
    },
    modules: modules.map(({ name, hash, settings, grants }) => ({ type: 'module', name, hash, settings, grants })),
  }
  return { manifest, folder, configuration, files, runtime, modules, workload, log: buildModuleLog(workload) }
}

async function withCode(source: ManifestSource, modules: readonly ResolvedModule[]): Promise<PlannedModule[]> {
  const bundler = new Bundler()
  const planned: PlannedModule[] = []
  try {
    for (const module of modules) {
      const files = await readModuleCode(module.code, source.folder, bundler).catch((error: unknown) => {
        const path = ['modules', module.name, 'source' in module.code ? 'source' : 'use']
        throw source.invalid({ path, message: `cannot be loaded: ${messageOf(error).replace(/\.$/, '')}` })
      })
      planned.push({ ...module, files, hash: hashFiles(files) })
    }
  } finally {
    await bundler.close()
  }
  return planned
}
