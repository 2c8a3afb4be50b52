// Moves a module's protected keys, with their history, on an operator's order. They are never in use in two places.
import { randomUUID } from 'node:crypto'
import type { Hex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import type { FleetSettings } from '../host/plan.js'
import type { SupervisedModule } from '../host/supervision/supervised-module.js'
import type { Supervisor } from '../host/supervision/supervisor.js'
import type { ProtectedKeys } from '../module/index.js'
import type { Change } from '../store/format.js'
import type { ModuleStore } from '../store/module-store.js'
import type { Stores } from '../store/stores.js'
import type { Link } from './link.js'
import type { PeerTrust } from './peer-trust.js'
import { FLEET_LIMITS } from './protocol.js'

const CHANGES_A_WRITE = 256
/** It is in the module's store while keys are coming or going, so that a restart in between stops the module too. */
const MARK = { key: '\0moving', value: Uint8Array.of(1) } as const

type Entry = [key: string, value: Uint8Array]
type Holder = ProtectedKeys & { readonly module: SupervisedModule; readonly store: ModuleStore }
type Parts = {
  readonly settings: FleetSettings
  /** This enclave's. */
  readonly id: Hex
  readonly trust: PeerTrust
  readonly supervisor: Supervisor
  readonly stores: Stores
}

/** Only this code says that nothing has changed. */
const refused = (message: string): CodedError => new CodedError('MOVE_REFUSED', message)
const differs = (held: Uint8Array | undefined, value: Uint8Array): boolean =>
  !!held && Buffer.compare(held, value) !== 0

async function writeAll(store: ModuleStore, changes: readonly Change[]): Promise<void> {
  for (let at = 0; at < changes.length; at += CHANGES_A_WRITE)
    await store.write(changes.slice(at, at + CHANGES_A_WRITE))
}

export class Moves {
  readonly #parts: Parts
  /** By module, the move that a peer may or may not have taken. */
  readonly #unsettled = new Map<string, { readonly move: string; readonly to: Hex }>()
  readonly #taken = new Set<string>()
  readonly #busy = new Set<string>()

  constructor(parts: Parts) {
    const { settings, supervisor, stores } = parts
    this.#parts = parts
    stores.onOpen = (name, store) =>
      Object.hasOwn(settings.protectedKeys, name) && store.has(MARK.key) && void supervisor.find(name)?.hold()
  }

  /** Whether a move was cut short, so that the module must wait for an order. */
  isMarked(name: string): boolean {
    return this.#parts.stores.of(name)?.has(MARK.key) ?? false
  }

  attach(link: Link): void {
    let staged = { move: '', entries: [] as Entry[] }
    const stage = (move: string): Entry[] => {
      if (!this.#parts.trust.mayTakeFrom(link.workloadId))
        throw refused("The destination's upgrade_from does not name this workload.")
      this.#checkStoreKeyHolder(link)
      if (staged.move !== move) staged = { move, entries: [] }
      return staged.entries
    }
    link.serve('movePart', ({ move, entries }) => void stage(move).push(...entries))
    link.serve('moveEnd', async ({ move, module, secrets }) => {
      const entries = stage(move).splice(0)
      if (!this.#taken.has(move)) await this.#alone(module, (holder) => this.#receive(holder, entries, secrets))
      this.#taken.add(move)
    })
  }

  /** An order to move them to where they are lets a module that waits go on. Resolves with a note for the operator. */
  async order(name: string, to: Hex, links: Iterable<Link>): Promise<string> {
    const { id, trust } = this.#parts
    try {
      return await this.#alone(name, async (holder) => {
        const pending = this.#unsettled.get(name)
        if (to === id) return this.#settle(holder).then(() => `${name} goes on here`)
        if (pending && pending.to !== to) throw refused('They can go nowhere else until that is settled.')
        if (!pending && this.isMarked(name))
          throw refused(
            `A move of ${name} was cut short, so another enclave may have its keys. If none has, first move them to this enclave itself.`,
          )
        const link = [...links].find(({ peer }) => peer.id === to)
        if (!link) throw refused(`The enclave ${to} is not among this one's peers.`)
        if (!trust.mayGiveTo(link.workloadId)) throw refused(`The workload ${link.workloadId} has not been approved.`)
        this.#checkStoreKeyHolder(link)
        await this.#send(holder, link)
        return `the keys of ${name} are now with ${to}, and no longer here`
      })
    } catch (error) {
      const pending = this.#unsettled.get(name)
      if (!pending) throw error
      throw new CodedError(
        'MOVE_UNSETTLED',
        `The enclave ${pending.to} may or may not have the keys, so ${name} stays stopped here. ${messageOf(error)} Order the same move again. Only if that enclave is sure not to have them, move them to this one itself.`,
      )
    }
  }

  /** Both ends check, as the other may be of a release that does not. */
  #checkStoreKeyHolder({ peer }: Link): void {
    if (this.#parts.trust.hasSameStoreKeyHolder(peer.attestation)) return
    throw refused(
      'The two workloads differ in store.key, so evidence would say wrongly who can read these keys. Move them to a workload with the same store.key, or generate new ones.',
    )
  }

  async #alone<Result>(name: string, step: (holder: Holder) => Promise<Result>): Promise<Result> {
    const { settings, supervisor, stores } = this.#parts
    const module = supervisor.find(name)
    const store = stores.of(name)
    const keys = Object.hasOwn(settings.protectedKeys, name) ? settings.protectedKeys[name] : undefined
    const others = Object.keys(settings.protectedKeys).join(', ') || 'none'
    if (!keys || !module) throw refused(`"${name}" has no protected keys. The modules that do: ${others}.`)
    if (!store) throw refused(`The store of ${name} is not open.`)
    if (this.#busy.has(name)) throw refused(`The keys of ${name} are being moved already.`)
    this.#busy.add(name)
    return step({ ...keys, module, store }).finally(() => this.#busy.delete(name))
  }

  async #settle({ module, store }: Holder, staysHeld = false): Promise<void> {
    await store.write([{ key: MARK.key }])
    this.#unsettled.delete(module.plan.name)
    if (!staysHeld) module.release()
  }

  async #send(holder: Holder, link: Link): Promise<void> {
    const { module, store, prefixes, secrets: names } = holder
    const { name } = module.plan
    const wasHeld = module.isHeld
    const earlier = this.#unsettled.get(name)
    const move = earlier?.move ?? randomUUID()
    const keys: string[] = []
    await module.hold()
    try {
      await store.write([MARK])
      for (const prefix of prefixes) {
        for (let entries = await store.list(prefix, undefined); entries.length > 0; ) {
          await link.call('movePart', { move, entries })
          keys.push(...entries.map(([key]) => key))
          entries = await store.list(prefix, keys.at(-1))
        }
      }
      const secrets = module.inputs.secrets().filter(([secret]) => names.includes(secret))
      if (!earlier && keys.length + secrets.length === 0) throw refused(`${name} has no keys here.`)
      this.#unsettled.set(name, { move, to: link.peer.id })
      await link.call('moveEnd', { move, module: name, secrets }, FLEET_LIMITS.moveMs)
    } catch (error) {
      if (earlier || (this.#unsettled.has(name) && codeOf(error) !== 'MOVE_REFUSED')) throw error
      await this.#settle(holder, wasHeld)
      throw refused(`Nothing was moved. ${messageOf(error)}`)
    }
    for (const secret of names) module.setInput(secret, undefined)
    // The keys go before their history does.
    await writeAll(
      store,
      keys.toReversed().map((key) => ({ key })),
    )
    await this.#settle(holder)
  }

  /** If a write fails, the module stays stopped. */
  async #receive(holder: Holder, entries: readonly Entry[], secrets: readonly Entry[]): Promise<void> {
    const { module, store, secrets: names } = holder
    const { name } = module.plan
    if (module.isHeld) throw refused(`At the destination, ${name} waits for an order of its own.`)
    await module.hold()
    let clash = secrets.find(
      ([secret, value]) => !names.includes(secret) || differs(module.inputs.get(secret), value),
    )?.[0]
    for (const [key, value] of entries) clash ??= differs(await store.get(key), value) ? key : undefined
    if (clash !== undefined) {
      module.release()
      throw refused(`At the destination, ${name} has a "${clash}" of its own, which would be lost.`)
    }
    await writeAll(store, [MARK, ...entries.map(([key, value]) => ({ key, value }))])
    for (const [secret, value] of secrets) {
      module.inputs.redactor.add(value)
      module.setInput(secret, Uint8Array.from(value))
    }
    await this.#settle(holder)
  }
}
