// Turns the `keystores` secret into keys, several keystores at a time.
import { availableParallelism } from 'node:os'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { proxyDelegationRoot, signingRoot } from 'redoubt/ethereum'
import { CodedError, fromHex, type Log, toHex } from 'redoubt/module'
import * as z from 'zod'
import type { Scheme } from '../bus/messages.js'
import type { KeyPack, KeySource, ProxySource } from './key-pack.js'
import type { ProxyKey } from './keyring.js'
import { memoryToOpen, openKeystore } from './keystore.js'
import { isBlsSignature, type Key, keyOf } from './schemes.js'

/** Node has four threads for such work, and checking a token needs one of them. */
const MAX_LANES = 3
/** What the signer needs for itself while keystores open. */
const RESERVED_BYTES = 256 * 2 ** 20
const PROGRESS_MS = 5000

const walletSchema = z.object({ private_keys: z.array(z.base64()).nullable() })

export type ImportOptions = { readonly domain: Uint8Array; readonly memory: number; readonly log: Log }
export type Imported = { readonly keys: Key[]; readonly proxies: ProxyKey[]; readonly skipped: CodedError[] }

const invalid = (name: string, problem: string): CodedError => new CodedError('KEYSTORE_INVALID', `${name} ${problem}.`)

/** Rejects if any source fails, apart from optional ones while some other opens. */
export async function openPack(pack: KeyPack, { domain, memory, log }: ImportOptions): Promise<Imported> {
  const imported: Imported = { keys: [], proxies: [], skipped: [] }
  const addKeys = async (source: KeySource, at: number): Promise<void> => {
    try {
      for (const key of await openSource('bls', source, source.file ?? `Keystore ${at + 1}`)) imported.keys.push(key)
    } catch (error) {
      const isOptional = 'unread' in source || ('optional' in source && source.optional)
      if (!isOptional || !(error instanceof CodedError)) throw error
      imported.skipped.push(error)
    }
  }
  const tasks = [
    ...pack.keystores.map((source, at) => () => addKeys(source, at)),
    ...pack.proxies.map((source, at) => async () => {
      imported.proxies.push(await openProxy(source, source.key.file ?? `Proxy ${at + 1}`, domain))
    }),
  ]
  await runAll(tasks, lanesFor(pack, memory), log)
  if (imported.keys.length === 0 && imported.skipped[0]) throw imported.skipped[0]
  return imported
}

function lanesFor({ keystores, proxies }: KeyPack, memory: number): number {
  const largest = [...keystores, ...proxies.map(({ key }) => key)]
    .map((source) => ('keystore' in source ? memoryToOpen(source.keystore) : 0))
    .reduce((most, bytes) => Math.max(most, bytes), 1)
  return Math.max(1, Math.min(MAX_LANES, availableParallelism(), Math.floor((memory - RESERVED_BYTES) / largest)))
}

/** After a failure it waits for the tasks under way, so that the next import has the memory to itself. */
async function runAll(tasks: readonly (() => Promise<void>)[], lanes: number, log: Log): Promise<void> {
  const queue = tasks.toReversed()
  const progress = { done: 0, total: tasks.length, parallel: lanes }
  const report = (): void => log.info('Decrypting keys', progress)
  const work = async (): Promise<void> => {
    try {
      for (let task = queue.pop(); task; task = queue.pop()) {
        await task()
        progress.done++
      }
    } finally {
      queue.length = 0
    }
  }
  report()
  const timer = setInterval(report, PROGRESS_MS)
  const outcomes = await Promise.allSettled(Array.from({ length: lanes }, work))
  clearInterval(timer)
  for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason
}

async function openSource(scheme: Scheme, source: KeySource, name: string): Promise<Key[]> {
  if ('unread' in source) throw new CodedError('KEYSTORE_INVALID', source.unread)
  if ('secret' in source) return [await takeKey(scheme, fromHex(source.secret), name)]
  const { plaintext, pubkey } = await openKeystore(source.keystore, source.password, name)
  if (source.wallet) return readWallet(plaintext, name)
  const key = await takeKey(scheme, plaintext, name)
  // The checksum does not cover the IV, so this is the only sign that it was damaged.
  if (pubkey && toHex(pubkey) !== key.id) throw invalid(name, 'holds another key than its pubkey field names')
  return [key]
}

/** Wipes `secret`. It yields first, so that signing goes on among thousands of keys. */
async function takeKey(scheme: Scheme, secret: Buffer, name: string): Promise<Key> {
  await nextTurn()
  try {
    return keyOf(scheme, secret)
  } catch {
    throw invalid(name, `does not hold ${scheme === 'bls' ? 'a BLS' : 'an ECDSA'} secret key`)
  } finally {
    secret.fill(0)
  }
}

async function readWallet(plaintext: Buffer, name: string): Promise<Key[]> {
  let secrets: string[]
  try {
    secrets = walletSchema.parse(JSON.parse(plaintext.toString())).private_keys ?? []
  } catch {
    throw invalid(name, "is not a Prysm wallet's list of accounts")
  } finally {
    plaintext.fill(0)
  }
  const keys: Key[] = []
  for (const secret of secrets) keys.push(await takeKey('bls', Buffer.from(secret, 'base64'), name))
  return keys
}

async function openProxy(source: ProxySource, name: string, domain: Uint8Array): Promise<ProxyKey> {
  const { module, scheme, delegator, signature } = source
  const [key, other] = await openSource(scheme, source.key, name)
  if (!key || other) throw invalid(name, 'must hold exactly one key')
  const root = signingRoot(proxyDelegationRoot(fromHex(delegator), fromHex(key.id)), domain)
  if (!isBlsSignature(signature, delegator, root)) {
    throw invalid(name, `has a delegation that ${delegator} did not sign on this chain. Check the chain, or remove it`)
  }
  return { ...key, origin: 'imported', module, delegator, delegation: signature }
}
