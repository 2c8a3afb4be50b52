// Each enclave has a store key of its own, and all hold each other's. So none has to be first, or to agree with the rest.
import { fromHex, type Hex, toHex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import type { Supervisor } from '../host/supervision/supervisor.js'
import type { Logger } from '../host/telemetry/logger.js'
import type { Stores } from '../store/stores.js'
import { FLEET_LIMITS } from './protocol.js'

const RETRY_MS = 10_000

type Parts = {
  readonly stores: Stores
  readonly supervisor: Supervisor
  readonly log: Logger
  /** The modules whose stores hold protected keys. */
  readonly keyHolders: readonly string[]
  readonly signal: AbortSignal
  isMoving(module: string): boolean
}

export class StoreKeys {
  readonly #parts: Parts
  readonly #keys = new Set<Hex>()
  readonly #inTurn = serial()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** For a peer. The store is first marked as one whose key may come back. */
  async forPeer(): Promise<Hex[]> {
    const own = await this.#parts.stores.shareKey()
    return [...new Set([...(own ? [toHex(own)] : []), ...this.#keys])].slice(0, FLEET_LIMITS.storeKeys)
  }

  /** True if any was new. */
  add(keys: readonly Hex[]): boolean {
    const fresh = keys.filter((key) => !this.#keys.has(key))
    const taken = fresh.slice(0, FLEET_LIMITS.storeKeys - this.#keys.size)
    for (const key of taken) this.#keys.add(key)
    this.#try(taken)
    if (taken.length > 0 && this.#keys.size === FLEET_LIMITS.storeKeys)
      this.#parts.log.warn(
        `The fleet holds its limit of ${FLEET_LIMITS.storeKeys} store keys, so further ones are dropped`,
      )
    if (taken.length === 0 && fresh.length > 0)
      throw new CodedError('FLEET_FULL', `The fleet holds its limit of ${FLEET_LIMITS.storeKeys} store keys.`)
    return taken.length > 0
  }

  #try(keys: readonly Hex[]): void {
    const { log, signal } = this.#parts
    this.#inTurn(() => (signal.aborted ? undefined : this.#open(keys))).catch((error: unknown) => {
      log.error(`The store cannot be opened: ${messageOf(error)}`)
      setTimeout(() => this.#try(keys), RETRY_MS).unref()
    })
  }

  /** A copy of a disk would open as well as the disk, so protected keys in it wait for an operator's order. */
  async #open(keys: readonly Hex[]): Promise<void> {
    const { stores, supervisor, keyHolders, log, isMoving } = this.#parts
    if (!stores.isLocked || keys.length === 0) return
    const held = keyHolders.flatMap((name) => supervisor.find(name) ?? [])
    const release = (): void => {
      for (const module of held) if (!isMoving(module.plan.name)) module.release()
    }
    await Promise.all(held.map((module) => module.hold()))
    for (const key of keys) {
      const error = await stores.unlockWithPeerKey(fromHex(key)).catch((error: unknown) => error)
      if (codeOf(error) === 'STORE_KEY_WRONG') continue
      if (error) {
        release()
        throw error
      }
      log.info("The store is open, with a peer's key")
      for (const module of held) {
        const { name } = module.plan
        if (stores.of(name)?.bytes === 0) module.release()
        else
          log.warn(
            { module: name },
            'Its store has protected keys, so it waits for an operator: see redoubt fleet move',
          )
      }
      return supervisor.changed()
    }
    release()
  }
}
