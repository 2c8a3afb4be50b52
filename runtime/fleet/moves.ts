// Moves a module's protected keys, with their history, on an operator's order. They are never in use in two places.
import { randomUUID } from 'node:crypto'
import type { Hex } from '../../attestation/bytes.js'
import { CodedError, codeOf, messageOf } from '../../attestation/coded-error.js'
import type { FleetSettings } from '../manifest/fleet.js'
import type { ProtectedKeys } from '../module/index.js'
import type { Change } from '../store/format.js'
import type { ModuleStore } from '../store/module-store.js'
import type { Stores } from '../store/stores.js'
import type { SupervisedModule } from '../supervision/supervised-module.js'
import type { Supervisor } from '../supervision/supervisor.js'
import type { Gate } from './gate.js'
import type { Link } from './link.js'
import { FLEET_LIMITS } from './protocol.js'

const CHANGES_A_WRITE = 256

type Entry = [key: string, value: Uint8Array]
type Holder = ProtectedKeys & { readonly module: SupervisedModule; readonly store: ModuleStore }
type Parts = {
  readonly settings: FleetSettings
  readonly gate: Gate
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
  readonly #unsettled = new Map<string, string>()
  readonly #taken = new Set<string>()
  readonly #busy = new Set<string>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  attach(link: Link): void {
    const staged = new Map<string, Entry[]>()
    link.serve('movePart', ({ move, entries }) => {
      staged.get(move)?.push(...entries) ?? staged.set(move, entries)
    })
    link.serve('moveEnd', async ({ move, module, secrets }) => {
      const entries = staged.get(move) ?? []
      staged.delete(move)
      if (!this.#parts.gate.mayTakeFrom(link.workloadId))
        throw refused("The destination's upgrade_from does not name this workload.")
      if (!this.#taken.has(move)) await this.#alone(module, (holder) => this.#receive(holder, entries, secrets))
      this.#taken.add(move)
    })
  }

  /** An order to move them to where they are lets a module that waits go on. Resolves with a note for the operator. */
  order(name: string, to: Hex, links: Iterable<Link>): Promise<string> {
    const { gate } = this.#parts
    return this.#alone(name, async (holder) => {
      if (to === gate.id) {
        this.#unsettled.delete(name)
        holder.module.release()
        return `${name} goes on here`
      }
      const link = [...links].find(({ peer }) => peer.id === to)
      if (!link) throw refused(`The enclave ${to} is not among this one's peers.`)
      if (!gate.mayGiveTo(link.workloadId)) throw refused(`The workload ${link.workloadId} has not been approved.`)
      await this.#send(holder, link)
      return `the keys of ${name} are now with ${to}, and no longer here`
    })
  }

  async #alone<Result>(name: string, step: (holder: Holder) => Promise<Result>): Promise<Result> {
    const { settings, supervisor, stores } = this.#parts
    const [module, store] = [supervisor.find(name), stores.of(name)]
    const keys = Object.hasOwn(settings.protectedKeys, name) ? settings.protectedKeys[name] : undefined
    const others = Object.keys(settings.protectedKeys).join(', ') || 'none'
    if (!keys || !module) throw refused(`"${name}" has no protected keys. The modules that do: ${others}.`)
    if (!store) throw refused(`The store of ${name} is not open.`)
    if (this.#busy.has(name)) throw refused(`The keys of ${name} are being moved already.`)
    this.#busy.add(name)
    return step({ ...keys, module, store }).finally(() => this.#busy.delete(name))
  }

  async #send({ module, store, prefixes, secrets: names }: Holder, link: Link): Promise<void> {
    const { name } = module.plan
    const [wasHeld, move] = [module.isHeld, this.#unsettled.get(name) ?? randomUUID()]
    const keys: string[] = []
    let hasOffered = false
    await module.hold()
    try {
      for (const prefix of prefixes) {
        for (let entries = await store.list(prefix, undefined); entries.length > 0; ) {
          await link.call('movePart', { move, entries })
          keys.push(...entries.map(([key]) => key))
          entries = await store.list(prefix, keys.at(-1))
        }
      }
      const secrets = module.inputs.secrets().filter(([secret]) => names.includes(secret))
      hasOffered = true
      await link.call('moveEnd', { move, module: name, secrets }, FLEET_LIMITS.moveMs)
    } catch (error) {
      if (!hasOffered || codeOf(error) === 'MOVE_REFUSED') {
        if (!wasHeld) module.release()
        throw refused(`Nothing was moved. ${messageOf(error)}`)
      }
      this.#unsettled.set(name, move)
      throw new CodedError(
        'MOVE_UNSETTLED',
        `The destination may or may not have the keys, so ${name} stays stopped here: ${messageOf(error)} Give the same order again. If the destination has stopped for good, move them to this enclave itself.`,
      )
    }
    this.#unsettled.set(name, move)
    await writeAll(
      store,
      keys.map((key) => ({ key })),
    )
    for (const secret of names) module.setInput(secret, undefined)
    this.#unsettled.delete(name)
    module.release()
  }

  /** If a write fails, the module stays stopped, since it has part of a history. */
  async #receive(
    { module, store, secrets: names }: Holder,
    entries: readonly Entry[],
    secrets: readonly Entry[],
  ): Promise<void> {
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
    await writeAll(
      store,
      entries.map(([key, value]) => ({ key, value })),
    )
    for (const [secret, value] of secrets) {
      module.inputs.redactor.add(value)
      module.setInput(secret, Uint8Array.from(value))
    }
    module.release()
  }
}
