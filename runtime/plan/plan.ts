import type { Workload } from '../../attestation/module-events.js'
import { buildModuleLog } from '../../attestation/module-log.js'
import { sortedSet } from '../../base/canonical-json.js'
import { messageOf } from '../../base/coded-error.js'
import { hashFiles } from '../host/measurement/files.js'
import { readRuntimeCode } from '../host/measurement/runtime-code.js'
import type { HostSettings, Plan, PlannedModule } from '../host/plan.js'
import { VERSION } from '../host/version.js'
import { type Binaries, installedBinaries } from './binaries.js'
import { Bundler } from './bundling/bundler.js'
import type { Configuration } from './configuration.js'
import { resolveFleet } from './manifest/fleet.js'
import { controlGrant } from './manifest/grants.js'
import { inlineFiles } from './manifest/inline-files.js'
import { type BuiltIns, type ResolvedModule, resolveModules } from './manifest/modules.js'
import { type ManifestSource, readManifest } from './manifest/read.js'
import { readModuleCode } from './module-code.js'

export async function planEnclave(configuration: Configuration, builtIns: BuiltIns, sandbox: boolean): Promise<Plan> {
  return {
    ...(await planSource(await readManifest(configuration), builtIns, sandbox, installedBinaries)),
    configuration,
  }
}

export async function planSource(
  source: ManifestSource,
  builtIns: BuiltIns,
  sandbox: boolean,
  binaries: Binaries,
): Promise<Omit<Plan, 'configuration'>> {
  await inlineFiles(source, builtIns)
  const { manifest, folder, files } = source
  const resolved = resolveModules(source, builtIns)
  const fleet = resolveFleet(source, resolved)
  const [runtime, modules] = await Promise.all([
    binaries.koffi().then(readRuntimeCode),
    withCode(source, resolved, binaries),
  ])
  const { tls: _attested, http2: _always, ...control } = controlGrant(manifest)
  const host: HostSettings = {
    control,
    metrics: manifest.metrics?.listen ?? null,
    ...(fleet && { fleet }),
    quotesPerSecond: manifest.control.quotes_per_second,
    storeQuota: manifest.store.quota,
    timeouts: Object.fromEntries(
      modules.map(({ name, startSeconds, hangSeconds }) => [name, { startSeconds, hangSeconds }]),
    ),
  }
  const workload: Workload = {
    runtime: { type: 'runtime', version: VERSION, hash: runtime.hash, sandbox },
    manifest: {
      type: 'manifest',
      name: manifest.name,
      operators: sortedSet(manifest.operators),
      storeKey: manifest.store.key,
      host,
    },
    modules: modules.map(({ name, hash, settings, grants }) => ({ type: 'module', name, hash, settings, grants })),
  }
  return { host, folder, files, runtime, modules, workload, log: buildModuleLog(workload) }
}

async function withCode(
  source: ManifestSource,
  modules: readonly ResolvedModule[],
  binaries: Binaries,
): Promise<PlannedModule[]> {
  const bundler = new Bundler()
  const planned: PlannedModule[] = []
  try {
    for (const { code, ...module } of modules) {
      const { sources, ...read } = await readModuleCode(code, source.folder, bundler, binaries).catch(
        (error: unknown) => {
          const path = ['modules', module.name, ['source', 'program'].find((key) => key in code) ?? 'use']
          throw source.invalid({ path, message: `cannot be loaded: ${messageOf(error).replace(/\.$/, '')}` })
        },
      )
      source.files.push(...sources)
      planned.push({ ...module, ...read, hash: hashFiles(read.files) })
    }
  } finally {
    await bundler.close()
  }
  return planned
}
