// Which functions a transaction sets off. The cost follows what it did, and not how many assertions there are.

import type { Hex } from 'redoubt/module'
import type { EventLog } from '../evm/executor.js'
import type { Recording } from '../evm/recording.js'
import { type Account, ADDRESS_LENGTH, type State } from '../evm/state.js'
import { append } from '../multimap.js'
import type { Adoption, Trigger } from './assertion-set.js'
import { type ExecutedTransaction, transfersIn } from './executed-transaction.js'

export type Hook = { readonly adoption: Adoption; readonly trigger: Trigger }
/** `call` is the ID of the call that it is for. */
export type Firing = Hook & { readonly call?: number | undefined }

/** No function runs for it. */
const REFUSED: Trigger = { on: 'end', run: '0x' }

export class Triggers {
  readonly #adopters = new Map<Hex, Adoption[]>()
  /** By adopter, and then by `<on>/<subject>`. Made when an adopter is first touched. */
  readonly #hooks = new Map<Hex, Map<string, Hook[]>>()

  constructor(adoptions: readonly Adoption[]) {
    for (const each of adoptions) append(this.#adopters, each.adopter, each)
  }

  /** False for most transactions, which then cost nothing more. */
  mayFire(state: State, { calls, start }: Recording, logs: readonly EventLog[]): boolean {
    // Storage changes only within a call, or when its contract is created, which writes the account too.
    return (
      calls.some(({ target }) => this.#adopters.has(target)) ||
      state.keysWrittenSince(start).some((key) => this.#adopters.has(key)) ||
      (logs.length > 0 && transfersIn(logs).some(({ from, to }) => this.#adopters.has(from) || this.#adopters.has(to)))
    )
  }

  /** Flows come whenever their token has moved, and are still to be held against their thresholds. */
  firedBy(executed: ExecutedTransaction): Firing[] {
    const fired = new Map<string, Firing>()
    const seen = new Set<Hook[]>()
    const touched = new Set<Hex>()
    const fire = (adopter: Hex, event: string, call?: number): void => {
      const hooks = this.#hooksOf(adopter).get(event)
      if (!hooks || (call === undefined && seen.has(hooks))) return
      seen.add(hooks)
      for (const hook of hooks) {
        const { on, run, window } = hook.trigger
        const occasion = window ? `${on}/${event}/${window.bps}/${window.seconds}` : call
        fired.set(`${adopter}/${hook.adoption.id}/${run}/${occasion}`, { ...hook, call })
      }
    }

    const { calls } = executed.recording
    for (const [id, { target, selector, kind, parent }] of calls.entries()) {
      if (!this.#adopters.has(target)) continue
      touched.add(target)
      fire(target, 'call/')
      fire(target, `call/${selector}`)
      // A proxy that passes its call on has been called once.
      if (kind !== 'delegate' || calls[parent ?? -1]?.selector !== selector) fire(target, `each-call/${selector}`, id)
    }
    for (const key of executed.writes.keys()) {
      const adopter = key.slice(0, ADDRESS_LENGTH) as Hex
      if (!this.#adopters.has(adopter)) continue
      const values = executed.valuesOf(key).map((value) => (key === adopter ? (value as Account).balance : value))
      if (values.every((value) => value === values[0])) continue
      touched.add(adopter)
      for (const event of key === adopter ? ['balance/'] : ['storage/', `storage/0x${key.slice(ADDRESS_LENGTH)}`])
        fire(adopter, event)
    }
    const transfers = transfersIn(executed.logs)
    for (const { token, from, to } of transfers) {
      for (const party of [from, to].filter((each) => this.#adopters.has(each)))
        for (const event of ['token/', `token/${token}`, `outflow/${token}`, `inflow/${token}`]) fire(party, event)
    }
    const tokens = new Set(transfers.map(({ token }) => token))
    for (const adopter of touched) {
      for (const token of tokens) fire(adopter, `token/${token}`)
      fire(adopter, 'end/')
    }
    return [...fired.values()]
  }

  #hooksOf(adopter: Hex): Map<string, Hook[]> {
    const known = this.#hooks.get(adopter)
    if (known) return known
    const hooks = new Map<string, Hook[]>()
    for (const adoption of this.#adopters.get(adopter) ?? []) {
      for (const trigger of adoption.refusal ? [REFUSED, { ...REFUSED, on: 'token' as const }] : adoption.triggers) {
        const event = `${trigger.on}/${trigger.subject ?? ''}`
        append(hooks, event, { adoption, trigger })
      }
    }
    this.#hooks.set(adopter, hooks)
    return hooks
  }
}
