import { randomBytes, timingSafeEqual } from 'node:crypto'
import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { parseHex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { Pace } from '../../base/pace.js'
import { serial } from '../../base/serial.js'
import type { Logger } from '../host/telemetry/logger.js'
import { STORE_KEY_NAME } from '../provisioning/protocol.js'
import { secretText } from '../provisioning/secret-text.js'
import { writeWhole } from './durable-file.js'
import { checkNobodyHoldsKey, findSetAside, MARKERS } from './key-markers.js'
import { ModuleStore, STORE_PROBLEMS, type StoreProblem } from './module-store.js'
import { RESERVE_FILE, Room } from './room.js'
import { fileOf, StoreFiles } from './store-files.js'
import type { Volume } from './volume.js'

const KEY_BYTES = 32

/** Where a module's problems are shown. */
type Health = { reportProblem(code: string, message: string): void; clearProblem(code: string): void }

/** Every module's store, and the one key that they derive theirs from. */
export class Stores {
  /** Hears of each store before its module can have it. */
  onOpen: (module: string, store: ModuleStore) => unknown = () => {}
  readonly #volume: Volume
  readonly #modules: readonly string[]
  readonly #quotaBytes: number
  readonly #log: Logger
  readonly #inTurn = serial()
  #healthOf: (module: string) => Health | undefined = () => undefined
  #open = new Map<string, ModuleStore>()
  #room: Room
  #key: Uint8Array | undefined
  /** None for a key that lies beside the stores. */
  #marker: string | undefined = MARKERS.operator
  #isShared = false

  /** `modules` are those with the store grant. */
  constructor(volume: Volume, modules: readonly string[], quotaBytes: number, log: Logger) {
    this.#volume = volume
    this.#modules = modules
    this.#quotaBytes = quotaBytes
    this.#log = log
    this.#room = new Room(volume)
    if (volume.warning) log.warn(volume.warning)
  }

  /** Undefined until the key has come, and for a module without the grant. */
  of(module: string): ModuleStore | undefined {
    return this.#open.get(module)
  }

  get isLocked(): boolean {
    return !this.#key && this.#modules.length > 0
  }

  /** From here on, a store that refuses writes shows in its module's health. */
  showProblemsIn(healthOf: (module: string) => Health | undefined): void {
    this.#healthOf = healthOf
    this.#showProblems()
  }

  /** The key, for a peer. Once it is given, a later enclave waits for it to come back. */
  shareKey(): Promise<Uint8Array | undefined> {
    return this.#inTurn(async () => {
      if (!this.#key || this.#modules.length === 0) return undefined
      if (!this.#isShared) await this.#create(() => this.#volume.create(MARKERS.shared, Buffer.from('{"format":1}\n')))
      this.#isShared = true
      return this.#key
    })
  }

  /** Opens the stores with an operator's key, as 32 bytes or 64 hex digits. That also brings back a store that was set aside. */
  async unlock(secret: Uint8Array): Promise<void> {
    const key = secret.length === KEY_BYTES ? secret : parseHex(secretText(secret, STORE_KEY_NAME).trim(), KEY_BYTES)
    if (!key) throw new CodedError('STORE_KEY_INVALID', 'The store key must be 32 bytes, or 64 hex digits.')
    await this.#inTurn(async () => {
      if (this.#key) return this.#openAll(key)
      if ((await this.#volume.list()).length === 0) await this.#takeBack(key)
      await this.#openAll(key).catch(async (error: unknown) => {
        if (codeOf(error) !== 'STORE_KEY_WRONG') throw error
        if (await this.#takeBack(key)) return this.#openAll(key)
        const advice =
          'Send the key that it was written under. If that was the enclave\'s own (store.key = "enclave"), use another state folder or a blank disk.'
        throw new CodedError('STORE_KEY_WRONG', `${messageOf(error)} ${advice}`)
      })
    })
  }

  unlockWithPeerKey(key: Uint8Array): Promise<void> {
    return this.#inTurn(() => this.#openAll(key))
  }

  /** Opens the stores with a new key that no operator knows, unless a peer may have the one before. */
  async unlockWithEnclaveKey(hasFleet: boolean): Promise<void> {
    const names = await this.#volume.list()
    checkNobodyHoldsKey(this.#volume, names, hasFleet)
    this.#marker = MARKERS.enclave
    if (names.includes(MARKERS.shared)) {
      return this.#log.warn(
        { marker: this.#volume.place(MARKERS.shared) },
        'The store waits for its key from a peer. Keep it while any peer is running. Only if all have stopped is the key lost, and then emptying the store starts anew',
      )
    }
    await this.#setAside()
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
    this.#marker = undefined
    await this.unlock(await readFile(file))
  }

  async close(): Promise<void> {
    await this.#inTurn(() => Promise.all([...this.#open.values()].map((store) => store.settle())))
    await this.#room.close()
    await this.#volume.close()
  }

  async #openAll(storeKey: Uint8Array): Promise<void> {
    if (this.#key) {
      if (timingSafeEqual(storeKey, this.#key)) return
      throw new CodedError('STORE_KEY_WRONG', 'The store is open under another key.')
    }
    const volume = this.#volume
    const names = await volume.list()
    const opened = new Map<string, ModuleStore>()
    await this.#room.close()
    this.#room = new Room(volume)
    // Existing files first: a wrong key must fail before it creates anything.
    for (const module of this.#modules) {
      const files = await StoreFiles.open({ volume, storeKey, module }, names, (text) =>
        this.#log.warn({ module }, text),
      )
      if (files) opened.set(module, this.#storeOver(files, module))
    }
    if (names.includes(RESERVE_FILE)) await this.#room.adoptReserve()
    for (const module of this.#modules.filter((name) => !opened.has(name))) {
      if (names.some((name) => name.endsWith(fileOf('')) || name === this.#marker))
        this.#log.warn({ module }, 'The module has no file among the stores, so its store starts empty')
      await this.#create(async () => {
        opened.set(module, this.#storeOver(await StoreFiles.create({ volume, storeKey, module }), module))
      })
    }
    if (opened.size > 0) {
      await this.#mark(names)
      const isDraining = [...opened.values()].some((store) => store.isDraining)
      if (isDraining || !(await this.#room.fillReserve())) await this.#room.recover()
    }
    for (const [module, store] of opened) this.onOpen(module, store)
    this.#open = opened
    this.#key = storeKey
    this.#isShared = names.includes(MARKERS.shared)
    this.#showProblems()
  }

  #storeOver(files: StoreFiles, module: string): ModuleStore {
    // On a disk that takes some writes and not others, a module can cause this line at will.
    const lines = new Pace({ burst: 2, everyMs: 30_000 })
    return new ModuleStore(files, {
      module,
      quotaBytes: this.#quotaBytes,
      room: this.#room,
      place: this.#volume.place(fileOf(module)),
      report: (error) =>
        lines.take() && this.#log.error({ module }, `The store cannot be written: ${messageOf(error)}`),
      onProblems: () => this.#showProblems(),
    })
  }

  /** The markers are empty, so that they fit on a full disk. */
  async #mark(names: readonly string[]): Promise<void> {
    const marker = this.#marker
    if (marker !== MARKERS.enclave && names.includes(MARKERS.enclave)) await this.#volume.remove(MARKERS.enclave)
    if (marker && !names.includes(marker)) await this.#volume.create(marker, new Uint8Array())
  }

  /** For a small file without which nothing could be deleted, so it may use the reserve. */
  async #create(run: () => Promise<void>): Promise<void> {
    if (await this.#room.write({ bytes: 0, frees: true, run })) return
    throw new CodedError(
      'STORE_FULL',
      `The disk has no room for a new file beside ${this.#volume.place(RESERVE_FILE)}. Make room, or enlarge it.`,
    )
  }

  async #setAside(): Promise<void> {
    const volume = this.#volume
    const names = await volume.list()
    if (names.length === 0) return
    const isKeyLost = names.includes(MARKERS.enclave) && !names.includes(MARKERS.shared)
    await volume.remove(RESERVE_FILE)
    if (isKeyLost) await volume.remove(MARKERS.enclave)
    const movedTo = await volume.setAside(isKeyLost)
    const fate = movedTo ? 'is set aside, where it still takes room' : 'is deleted'
    const reason = isKeyLost
      ? 'Its key ended with its enclave'
      : 'If an operator has its key, store.key = "operator" and that key bring it back'
    this.#log.warn({ movedTo }, `An earlier store ${fate}. ${reason}`)
  }

  /** False if no store that was set aside opens with `key`. */
  async #takeBack(key: Uint8Array): Promise<boolean> {
    const set = await findSetAside(this.#volume, this.#modules, key)
    if (set === undefined) return false
    await this.#setAside()
    await this.#volume.takeBack(set)
    this.#log.warn({ from: set }, 'The key opens a store that was set aside, so that store is back in use')
    return true
  }

  #showProblems(): void {
    for (const [module, { problems }] of this.#open) {
      for (const [code, message] of Object.entries(STORE_PROBLEMS)) {
        if (problems.has(code as StoreProblem)) this.#healthOf(module)?.reportProblem(code, message)
        else this.#healthOf(module)?.clearProblem(code)
      }
    }
  }
}
