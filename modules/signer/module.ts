import { CodedError, defineModule, type Hex } from 'redoubt/module'
import * as z from 'zod'
import { fromHex, hexOf, toHex } from '../ethereum/hex.js'
import { commitBoostDomain, commitmentSigningRoot } from '../ethereum/signing.js'
import { KEYSTORES_SECRET, type PubkeysReply, type SignReply } from './contract.js'
import { Keyring } from './keyring.js'
import { type Settings, settingsSchema, signingIdOf } from './settings.js'

const bytesOf = (length: number): z.ZodType<Hex> =>
  z.preprocess((value) => (value instanceof Uint8Array ? toHex(value) : value), hexOf(length))

// Strict, so that a caller who sends a signing ID of its own is told so, and does not get a signature under another.
const signRequest = z.strictObject({
  pubkey: bytesOf(48),
  objectRoot: bytesOf(32),
  nonce: z.preprocess(
    (value) => (Number.isSafeInteger(value) ? BigInt(value as number) : value),
    z.uint64('must be a whole number from 0 to 2^64 - 1'),
  ),
})

const keyring = new Keyring()
let countSignature: (caller: string) => void = () => {}

export default defineModule<Settings>({
  name: 'signer',
  settings: settingsSchema,
  services: {
    pubkeys: (): PubkeysReply => ({ pubkeys: keyring.pubkeys }),
    sign(request, { caller, context: { settings } }): SignReply {
      const { data, error } = signRequest.safeParse(request)
      if (!data) {
        const [issue] = error.issues
        throw new CodedError('REQUEST_INVALID', `${issue?.path.join('.') || 'The request'}: ${issue?.message}.`)
      }
      const key = keyring.find(data.pubkey)
      const signingId = signingIdOf(settings, caller)
      const chainId = settings.chain.id
      const root = commitmentSigningRoot(
        { objectRoot: fromHex(data.objectRoot), signingId: fromHex(signingId), nonce: data.nonce, chainId },
        commitBoostDomain(settings.chain),
      )
      const signature = toHex(key.sign(root).toBytes())
      countSignature(caller)
      return { ...data, signingId, chainId, signingRoot: toHex(root), signature }
    },
  },
  async start({ secrets, log, metrics }) {
    const keys = metrics.gauge({ name: 'signer_keys', help: 'Validator keys loaded.' })
    const signatures = metrics.counter({
      name: 'signer_signatures_total',
      help: 'Signatures made.',
      labelNames: ['caller'],
    })
    countSignature = (caller) => signatures.inc({ caller })
    await secrets.watch(KEYSTORES_SECRET, async (secret) => {
      const { loaded, removed } = await keyring.replace(secret)
      keys.set(loaded)
      log.info('Keys loaded', { loaded, removed })
      return `${loaded} ${loaded === 1 ? 'key' : 'keys'} loaded${removed > 0 ? `, ${removed} removed` : ''}`
    })
  },
})
