import { availableParallelism } from 'node:os'
import { CodedError, type Context, defineModule } from 'redoubt/module'
import type { Access } from './api/authenticator.js'
import { type ApiOnBus, apiOnBus } from './api/on-bus.js'
import { serveApi } from './api/server.js'
import { signerContract } from './bus/schemas.js'
import { createServices } from './bus/services.js'
import { openPack } from './keys/key-import.js'
import { unpackKeys } from './keys/key-pack.js'
import { generateKey, signRoot } from './keys/schemes.js'
import { DEFAULT_THREADS } from './limits.js'
import { createMetrics } from './metrics.js'
import { SECRETS } from './names.js'
import { type Settings, settingsSchema } from './settings.js'
import { callerOf, clientsOf, type Principal } from './signing/permissions.js'
import { Signer } from './signing/signer.js'

/** What follows from the settings, and is replaced whole by a reload. */
type Configuration = Access & { readonly callers: Map<string, Principal> }

let signer: Signer
let answerApi: ApiOnBus
let configuration: Configuration

function caller(name: string): Principal {
  const principal = configuration.callers.get(name) ?? callerOf(configuration.settings, name)
  configuration.callers.set(name, principal)
  return principal
}

async function adopt({ settings, log }: Context<Settings>): Promise<void> {
  for (const pubkey of await signer.keyring.generate(settings.generate_keys)) log.info('Key generated', { pubkey })
  const { delegation_keys: keys } = settings
  signer.protectedKeys = Array.isArray(keys) ? new Set(keys) : keys
  signer.record.retention = settings.record_entries
  signer.pool.size = settings.threads ?? Math.min(availableParallelism(), DEFAULT_THREADS)
  configuration = { settings, clients: clientsOf(settings), callers: new Map() }
  for (const { name, legacyRoute } of [
    ...configuration.clients.values(),
    ...Object.keys(settings.callers).map(caller),
  ]) {
    if (legacyRoute) log.warn('This client has legacy_route, so it can sign as any module', { client: name })
  }
}

/** Resolves with the note for the operator. If it rejects, the former keys stay. */
async function importKeys({ grants, log }: Context<Settings>, secret: Uint8Array): Promise<string> {
  const options = { domain: signer.domain, memory: grants.memory, log }
  const { keys, proxies, skipped } = await openPack(unpackKeys(secret), options)
  const { loaded, removed } = await signer.keyring.import(keys, proxies)
  for (const { message } of skipped) log.warn(`Skipped: ${message}`)
  log.info('Keys loaded', { loaded, removed, skipped: skipped.length, proxies: proxies.length })
  return [
    `${loaded} ${loaded === 1 ? 'key' : 'keys'} loaded`,
    removed > 0 && `${removed} removed`,
    proxies.length > 0 && `${proxies.length} ${proxies.length === 1 ? 'proxy' : 'proxies'} imported`,
    skipped[0] && `${skipped.length} skipped: ${skipped[0].message}`,
  ]
    .filter(Boolean)
    .join(', ')
}

export default defineModule<Settings, typeof signerContract>({
  name: 'signer',
  settings: settingsSchema,
  contract: signerContract,
  services: createServices({
    signer: () => signer,
    principal: caller,
    answerApi: (principal, request) => answerApi(principal, request),
  }),
  async start(context) {
    const metrics = createMetrics(context.metrics, () => ({
      validators: signer.keyring.pubkeys.length,
      proxies: signer.keyring.proxyCount,
    }))
    signer = new Signer(context, metrics)
    answerApi = apiOnBus(signer, context.log)
    await signer.load()
    await adopt(context)
    // The first signature would otherwise pay for loading the code.
    signRoot('bls', generateKey('bls').secret, signer.domain)
    // The API's secrets come first, so that a mistake in them is not reported only after minutes of decrypting.
    if (context.settings.listen !== undefined) await serveApi(context, { signer, metrics, access: () => configuration })
    if (context.grants.secrets.includes(SECRETS.keystores)) {
      await context.secrets.watch(SECRETS.keystores, (secret) => importKeys(context, secret))
    }
  },
  reload(context) {
    const former = configuration.settings.chain
    const { chain } = context.settings
    if (chain.id !== former.id || chain.genesisForkVersion !== former.genesisForkVersion) {
      throw new CodedError('RELOAD_NEEDS_RESTART', "Changing the signer's chain needs a restart.")
    }
    return adopt(context)
  },
})
