import { randomBytes, timingSafeEqual } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { parseHex } from '../../attestation/bytes.js'
import { CodedError, messageOf } from '../../attestation/coded-error.js'
import { STORE_KEY_NAME } from '../provisioning/protocol.js'
import { secretText } from '../provisioning/secret-text.js'
import type { Logger } from '../telemetry/logger.js'
import { writeWhole } from './durable-file.js'
import { fileOf, ModuleStore } from './module-store.js'
import type { Volume } from './volume.js'

const KEY_BYTES = 32

/** Every module's store, and the one key that they derive theirs from. */
export class Stores {
  readonly #volume: Volume
  readonly #modules: readonly string[]
  readonly #quotaBytes: number
  readonly #log: Logger
  #open = new Map<string, ModuleStore>()
  #key: Uint8Array | undefined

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

  /** Opens the stores with a key that an operator sent, as 32 bytes or 64 hex digits. */
  async unlock(secret: Uint8Array): Promise<void> {
    const key = secret.length === KEY_BYTES ? secret : parseHex(secretText(secret, STORE_KEY_NAME).trim(), KEY_BYTES)
    if (!key) throw new CodedError('STORE_KEY_INVALID', 'The store key must be 32 bytes, or 64 hex digits.')
    if (!this.#key) return this.#openAll(key)
    if (!timingSafeEqual(key, this.#key))
      throw new CodedError('STORE_KEY_WRONG', 'The store is open under another key.')
  }

  /** Opens the stores with a key that never leaves memory. What an earlier enclave stored is moved aside, not deleted. */
  async unlockWithEnclaveKey(): Promise<void> {
    if ((await this.#volume.list()).length > 0) {
      const aside = await this.#volume.setAside()
      this.#log.warn({ movedTo: aside }, 'An earlier store is here, but this enclave does not hold its key')
    }
    this.#log.warn('The store key lives only in this enclave, so the store ends with it. See store.key in the manifest')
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
    this.#open = opened
    this.#key = storeKey
  }
}
