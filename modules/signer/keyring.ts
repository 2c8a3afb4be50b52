import type { SecretKey } from '@chainsafe/blst'
import { CodedError, type Hex } from 'redoubt/module'
import * as z from 'zod'
import { toHex } from '../ethereum/hex.js'
import { decryptKeystore } from './keystore.js'

const PARALLEL_DECRYPTIONS = 2

const packSchema = z.object({
  format: z.literal([1, 2]),
  keystores: z.array(z.object({ keystore: z.unknown(), password: z.string() })),
})

function unpack(secret: Uint8Array): z.output<typeof packSchema>['keystores'] {
  try {
    return packSchema.parse(JSON.parse(new TextDecoder().decode(secret))).keystores
  } catch {
    // A JSON error would quote the text, passwords included.
    throw new CodedError(
      'KEYSTORE_INVALID',
      'It must be JSON: { "format": 1, "keystores": [{ "keystore", "password" }] }.',
    )
  }
}

/** The validator keys. They exist only in this process's memory. */
export class Keyring {
  #keys = new Map<Hex, SecretKey>()

  get pubkeys(): Hex[] {
    return [...this.#keys.keys()].sort()
  }

  find(pubkey: Hex): SecretKey {
    const key = this.#keys.get(pubkey)
    if (key) return key
    const advice = this.#keys.size === 0 ? 'No keystore has been provisioned.' : 'Call signer.pubkeys for those it has.'
    throw new CodedError('KEY_UNKNOWN', `The signer has no key ${pubkey}. ${advice}`)
  }

  /** Replaces all keys with those in a `keystores` secret. If one fails, the former keys stay. */
  async replace(secret: Uint8Array): Promise<{ loaded: number; removed: number }> {
    const queue = [...unpack(secret).entries()]
    const keys = new Map<Hex, SecretKey>()
    let failure: unknown
    const work = async (): Promise<void> => {
      for (let next = queue.shift(); next && !failure; next = queue.shift()) {
        const [index, { keystore, password }] = next
        try {
          const key = await decryptKeystore(keystore, password, `Keystore ${index + 1}`)
          keys.set(toHex(key.toPublicKey().toBytes()), key)
        } catch (error) {
          failure ??= error
        }
      }
    }
    await Promise.all(Array.from({ length: PARALLEL_DECRYPTIONS }, work))
    if (failure) throw failure
    const removed = this.pubkeys.filter((pubkey) => !keys.has(pubkey)).length
    this.#keys = keys
    return { loaded: keys.size, removed }
  }
}
