import { readMeasured } from 'redoubt/ethereum'
import { defineHooks, type RequestedGrants } from 'redoubt/module'
import { SECRETS, SERVICES } from './contract.js'
import { DEFAULT_THREADS } from './limits.js'
import { type MeasuredSettings, measuredSchema, settingsSchema, signingIdOf } from './settings.js'
import { PREFIXES } from './stored.js'

/** The usual scrypt parameters take 256 MiB a keystore, and two are decrypted at once. */
const MEMORY_BYTES = 768 * 2 ** 20
const THREAD_BYTES = 64 * 2 ** 20

export default defineHooks({
  settings: settingsSchema,
  services: SERVICES,
  protectedKeys(given) {
    const { delegation_keys: keys, generate_keys } = readMeasured(measuredSchema, given)
    if (keys.length === 0) return undefined
    return { secrets: [SECRETS.keystores], prefixes: Object.values(PREFIXES), areStored: generate_keys > 0 }
  },
  needsLastingStore(given) {
    const { delegation_keys: keys, allow_losing_delegations } = readMeasured(measuredSchema, given)
    // A generated key ends with its history.
    if (allow_losing_delegations || keys === 'generated' || keys.length === 0) return undefined
    return 'has delegation_keys, which could delegate a slot twice once a restart has lost their history. Set store.key = "operator", or for a test allow_losing_delegations'
  },
  checkCallers: (given, callers) => checkModules(readMeasured(measuredSchema, given), Object.keys(callers)),
  grants(given) {
    const settings = readMeasured(measuredSchema, given)
    checkListener(settings)
    const extraThreads = Math.max(0, (settings.threads ?? 0) - DEFAULT_THREADS)
    return {
      secrets: secretsOf(settings),
      listen: listenersOf(settings),
      memory: MEMORY_BYTES + extraThreads * THREAD_BYTES,
    }
  },
})

function checkListener({ listen, clients, admin, tls }: MeasuredSettings): void {
  const needs = Object.entries({ clients: Object.keys(clients).length > 0, admin, tls: tls !== 'none' })
  const [key] = needs.find(([, isSet]) => isSet) ?? []
  if (key && listen === undefined) throw new Error(`sets ${key}, which needs listen = "host:port"`)
}

function checkModules(settings: MeasuredSettings, callers: readonly string[]): void {
  const stranger = Object.keys(settings.callers).find((name) => !callers.includes(name))
  if (stranger) throw new Error(`names the caller "${stranger}", but no module of that name calls the signer`)
  const twice = Object.keys(settings.clients).find((id) => callers.includes(id))
  if (twice) throw new Error(`has a client and a caller named "${twice}", which would share proxy keys; rename one`)
  const ids = [
    ...callers.map((name) => [name, signingIdOf(settings, name)] as const),
    ...Object.entries(settings.clients).map(([name, grant]) => [name, grant.signing_id] as const),
  ]
  const owners = new Map<string, string>()
  for (const [name, id] of ids) {
    if (id === undefined) continue
    if (owners.has(id))
      throw new Error(`gives ${owners.get(id)} and ${name} one signing ID, so either could sign as the other`)
    owners.set(id, name)
  }
}

function secretsOf({ import_keys, generate_keys, clients, admin, tls }: MeasuredSettings): string[] {
  return [
    ...((import_keys ?? generate_keys === 0) ? [SECRETS.keystores] : []),
    ...(Object.keys(clients).length > 0 ? [SECRETS.jwts] : []),
    ...(admin ? [SECRETS.adminJwt] : []),
    ...(tls === 'certificate' ? [SECRETS.tlsCert, SECRETS.tlsKey] : []),
  ]
}

function listenersOf({ listen, tls }: MeasuredSettings): RequestedGrants['listen'] {
  return listen === undefined ? {} : { api: { address: listen, tls: tls === 'attested' ? tls : 'none' } }
}
