import { randomBytes, timingSafeEqual } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { parseHex } from '../../base/bytes.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import type { Logger } from '../host/telemetry/logger.js'
import { STORE_KEY_NAME } from '../provisioning/protocol.js'
import { secretText } from '../provisioning/secret-text.js'
import { writeWhole } from './durable-file.js'
import { fileOf, ModuleStore } from './module-store.js'
import type { Volume } from './volume.js'

const KEY_BYTES = 32
/** It lies beside stores whose key a peer may hold. */
const SHARED = { file: 'key-shared', text: '{"format":1}\n' } as const

/** Every module's store, and the one key that they derive theirs from. */
export class Stores {
  /** Hears of each store before its module can have it. */
  onOpen: (module: string, store: ModuleStore) => unknown = () => {}
  readonly #volume: Volume
  readonly #modules: readonly string[]
  readonly #quotaBytes: number
  readonly #log: Logger
  #open = new Map<string, ModuleStore>()
  #key: Uint8Array | undefined
  #turn: Promise<unknown> = Promise.resolve()
  #marking: Promise<void> | undefined

  /** `modules` are those with the store grant. */
  constructor(volume: Volume, modules: readonly string[], quotaBytes: number, log: Logger) {
    this.#volume = volume
    this.#modules = modules
    this.#quotaBytes = quotaBytes
    this.#log = log
  }

  /** Undefined until the key has come, and for a module without the grant. */
  of(module: string): ModuleStore | undefined {
    return this.#open.get(module)
  }

  get isLocked(): boolean {
    return !this.#key && this.#modules.length > 0
  }

  /** The key, for a peer. From now on, a later enclave waits for it to come back. */
  async shareKey(): Promise<Uint8Array | undefined> {
    if (!this.#key || this.#modules.length === 0) return undefined
    this.#marking ??= this.#volume.create(SHARED.file, Buffer.from(SHARED.text)).catch((error: unknown) => {
      this.#marking = undefined
      throw error
    })
    await this.#marking
    return this.#key
  }

  /** Opens the stores with a key that an operator or a peer sent, as 32 bytes or 64 hex digits. */
  async unlock(secret: Uint8Array): Promise<void> {
    const key = secret.length === KEY_BYTES ? secret : parseHex(secretText(secret, STORE_KEY_NAME).trim(), KEY_BYTES)
    if (!key) throw new CodedError('STORE_KEY_INVALID', 'The store key must be 32 bytes, or 64 hex digits.')
    const unlocking = this.#turn.then(async () => {
      if (!this.#key) await this.#openAll(key)
      else if (!timingSafeEqual(key, this.#key))
        throw new CodedError('STORE_KEY_WRONG', 'The store is open under another key.')
    })
    this.#turn = unlocking.catch(() => {})
    return unlocking
  }

  /**
   * Opens the stores with a new key that no operator knows, unless a peer may have the one before. What an earlier enclave
   * stored is moved aside, not deleted.
   */
  async unlockWithEnclaveKey(hasFleet: boolean): Promise<void> {
    const names = await this.#volume.list()
    if (hasFleet && names.includes(SHARED.file)) {
      return this.#log.warn(
        { marker: this.#volume.place(SHARED.file) },
        'The store waits for its key from a peer. Keep it while any peer is running. Only if all have stopped is the key lost, and then emptying the store starts anew',
      )
    }
    if (names.length > 0) {
      const aside = await this.#volume.setAside()
      this.#log.warn({ movedTo: aside }, 'An earlier store is here, but this enclave does not hold its key')
    }
    if (!hasFleet)
      this.#log.warn(
        'The store key lives only in this enclave, so the store ends with it. See store.key in the manifest',
      )
    await this.#openAll(randomBytes(KEY_BYTES))
  }

  /** Opens the stores with a key kept beside them. Without an enclave there is nowhere better. */
  async unlockWithLocalKey(state: string): Promise<void> {
    const file = join(state, 'store.key')
    if (!existsSync(file)) {
      const [stored] = await this.#volume.list()
      if (stored !== undefined) {
        throw new CodedError(
          'STORE_KEY_WRONG',
          `${this.#volume.place(stored)} holds a store without its key, ${file}. If an enclave wrote it, use another state folder.`,
        )
      }
      await writeWhole(file, `${randomBytes(KEY_BYTES).toString('hex')}\n`)
    }
    await this.unlock(await readFile(file))
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.#turn, this.#marking])
    await Promise.all([...this.#open.values()].map((store) => store.settle()))
    await this.#volume.close()
  }

  async #openAll(storeKey: Uint8Array): Promise<void> {
    const volume = this.#volume
    const names = await volume.list()
    const exists = (module: string): number => Number(names.includes(fileOf(module)))
    const opened = new Map<string, ModuleStore>()
    // Existing files first: a wrong key must fail before it creates anything.
    for (const module of this.#modules.toSorted((a, b) => exists(b) - exists(a))) {
      const report = (error: unknown): void => this.#log.error({ module }, `Store upkeep failed: ${messageOf(error)}`)
      const options = { volume, storeKey, module, quotaBytes: this.#quotaBytes, report }
      opened.set(module, await ModuleStore.open(options))
    }
    for (const [module, store] of opened) this.onOpen(module, store)
    this.#open = opened
    this.#key = storeKey
  }
}
