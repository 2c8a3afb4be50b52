// Commit-Boost's TOML file and variables as a manifest.
import { dirname } from 'node:path'
import type { Path } from '../../../base/schema-problems.js'
import type { Configure } from '../../../runtime/plan/configuration.js'
import { concealPrivateSettings } from '../private-settings.js'
import { type SidecarOptions, sidecarManifest, withoutEmpty } from '../sidecar.js'
import { chainOf } from './chain.js'
import { pbsSettings } from './pbs.js'
import { signerOf } from './signer.js'
import { readSource, type Source } from './source.js'
import { logSettings, metricsAddress } from './telemetry.js'

export { isCommitBoostFile } from './source.js'

/**
 * What `redoubt run` makes of a Commit-Boost file, for `startEnclave` and `inspectManifest`. Both take the path itself
 * too, when no option is needed.
 *
 * @example
 * await startEnclave(fromCommitBoost('cb-config.toml', { operators: [address] }), { platform: 'tdx' })
 */
export function fromCommitBoost(file: string, options: SidecarOptions = {}): Configure {
  // The metrics port follows from it, and must not move when a reload removes a module.
  let firstModules: number | undefined
  return async ({ isMeasured }) => {
    const source = await readSource(file, withoutEmpty(options.env))
    const chain = await chainOf(source)
    const plain = pbsSettings(source, chain)
    const pbs = plain && isMeasured ? concealPrivateSettings(plain) : { settings: plain, values: {} }
    const signer = signerOf(source, chain, isMeasured)
    const modules = { pbs: pbs.settings, signer: signer?.settings }
    firstModules ??= source.content.modules.length
    const metrics = metricsAddress(source, firstModules, Boolean(plain && signer))
    return {
      manifest: {
        ...sidecarManifest('commit-boost', { modules, metrics }, options),
        // Only a key from outside lets the proxy keys outlast an enclave.
        ...(signer && source.content.signer?.local.store && { store: { key: 'operator' } }),
      },
      folder: dirname(file),
      files: source.files,
      watch: true,
      logs: logSettings(source),
      warnings: source.warnings,
      values: async () => ({ ...pbs.values, ...(await signer?.values()) }),
      describe({ path, message }) {
        const outside = outsideFile(path, source)
        return outside ? `${outside} ${message}.` : source.describe({ path: placeInFile(path, source), message })
      },
    }
  }
}

/** The flag or variable that a place in the manifest came from, if it was not the file. */
function outsideFile([table, module, , key]: Path, { env }: Source): string | undefined {
  if (table === 'control' || table === 'operators') return table === 'control' ? '--control' : '--operator'
  const variable =
    table === 'metrics' ? 'CB_METRICS_PORT' : key === 'listen' ? `CB_${String(module).toUpperCase()}_ENDPOINT` : ''
  return variable in env ? variable : undefined
}

function placeInFile(path: Path, { content }: Source): Path {
  const [table, module = '', , ...place] = path
  const [key, id, ...rest] = place
  if (table !== 'modules') return path.slice(0, 1)
  if (key === 'chain' || key === 'relays' || key === 'mux') return place
  if (key === 'listen') return [module, 'host']
  const at = key === 'clients' ? content.modules.findIndex((each) => each.id === id) : -1
  return at === -1 ? [module, ...place] : ['modules', at, ...rest]
}
