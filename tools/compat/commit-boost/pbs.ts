import { formatAddress } from '../../../base/address.js'
import type { Json, JsonObject } from '../../../base/canonical-json.js'
import { defined } from '../sidecar.js'
import type { Source } from './source.js'

export const DOCKER_ONLY = 'is for Docker, and has no effect here'

/** The PBS module's settings. Without relays the file is for a signer alone. */
export function pbsSettings(source: Source, chain: Json): JsonObject | undefined {
  const { content, env, warn, invalid, locate } = source
  const { docker_image, with_signer, host, port, validator_registration_batch_size: size, ...rest } = content.pbs
  if (docker_image !== undefined) warn(['pbs', 'docker_image'], DOCKER_ONLY)
  if (with_signer) warn(['pbs', 'with_signer'], 'is for a custom PBS image, and has no effect here')
  const clash = ['chain', 'relays', 'mux', 'listen'].find((key) => key in rest)
  if (clash) throw invalid(['pbs', clash], clash === 'listen' ? 'is set by host and port' : 'belongs outside [pbs]')
  if (content.relays.length === 0) {
    if (!content.signer || content.mux) throw invalid(['relays'], 'needs at least one [[relays]] table')
    warn(['pbs'], 'is not started, as there are no [[relays]]')
    return undefined
  }
  for (const name of Object.keys(env).filter((each) => each.startsWith('CB_MUX_PATH_'))) {
    const isUsed = content.mux?.some(({ id, loader }) => name === `CB_MUX_PATH_${id}` && typeof loader === 'string')
    if (!isUsed) warn(['mux'], `has no entry of that ID with a key file, so ${name} has no effect`)
  }
  const mux = content.mux?.map(({ loader, ...entry }) =>
    defined({
      ...entry,
      loader: typeof loader === 'string' ? locate(env[`CB_MUX_PATH_${entry.id}`] ?? loader) : loader,
    }),
  )
  return defined({
    dialect: 'commit-boost',
    persist: false,
    ...rest,
    chain,
    listen: env.CB_PBS_ENDPOINT ?? formatAddress({ host, port }),
    // Text is allowed here, and empty text means no limit.
    validator_registration_batch_size:
      size === '' ? Number.MAX_SAFE_INTEGER : /^\d+$/.test(String(size)) ? Number(size) : size,
    relays: content.relays,
    mux,
  })
}
