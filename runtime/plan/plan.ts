import type { Workload } from '../../attestation/module-events.js'
import { buildModuleLog } from '../../attestation/module-log.js'
import { sortedSet } from '../../base/canonical-json.js'
import { hashFiles } from '../host/measurement/files.js'
import { readRuntimeCode } from '../host/measurement/runtime-code.js'
import type { FleetSettings, HostSettings, Plan, PlannedModule } from '../host/plan.js'
import { VERSION } from '../host/version.js'
import { type Binaries, installedBinaries } from './binaries.js'
import { HOST_FOLDER } from './build-folder.js'
import { Bundler } from './bundling/bundler.js'
import type { Configuration } from './configuration.js'
import { resolveFleet } from './manifest/fleet.js'
import { controlGrant } from './manifest/grants.js'
import { loading, resolveModules } from './manifest/modules.js'
import { type ManifestSource, readManifest } from './manifest/read.js'
import { readModuleCode } from './module-code.js'

export async function planEnclave(configuration: Configuration, sandbox: boolean): Promise<Plan> {
  const planned = await planSource(await readManifest(configuration), sandbox, installedBinaries)
  return { ...planned, configuration }
}

export async function planSource(
  source: ManifestSource,
  sandbox: boolean,
  binaries: Binaries,
): Promise<Omit<Plan, 'configuration'>> {
  const { manifest, folder, files } = source
  const { modules, fleet } = await planModules(source, sandbox, binaries)
  const runtime = await readRuntimeCode(HOST_FOLDER, await binaries.koffi())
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

async function planModules(
  source: ManifestSource,
  sandbox: boolean,
  binaries: Binaries,
): Promise<{ modules: PlannedModule[]; fleet: FleetSettings | undefined }> {
  const { folder, files } = source
  const bundler = new Bundler()
  try {
    const resolved = await resolveModules(source, { folder, files, bundler, sandbox })
    const fleet = resolveFleet(source, resolved)
    const modules: PlannedModule[] = []
    for (const { origin, description: _, ...module } of resolved) {
      const { sources, ...code } = await loading(source, module.name, () =>
        readModuleCode(origin, folder, bundler, binaries),
      )
      files.push(...sources)
      modules.push({ ...module, ...code, hash: hashFiles(code.files) })
    }
    return { modules, fleet }
  } finally {
    await bundler.close()
  }
}
