// The assertions that hold after a block, from the settings and from a State Oracle.
import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError, codeOf, fromHex, type Hex, type Log, reasonOf, serial } from 'redoubt/module'
import type { Key } from '../evm/state.js'
import { LIMITS } from '../limits.js'
import { type Adoption, type Assertion, type AssertionSet, type Flow, flowKey } from './assertion-set.js'
import type { FlowHistory } from './flow-history.js'
import type { BlockRef } from './headers.js'
import type { PersistentStorage } from './persistent-storage.js'
import type { AssertionSettings } from './settings.js'
import type { Registration, StateOracle } from './state-oracle.js'

export type RegistryParts = {
  readonly flows: FlowHistory
  readonly persistent: Pick<PersistentStorage, 'after'>
  readonly oracle?: StateOracle | undefined
  readonly log?: Log
  readonly gas: bigint
  /** Throws `ASSERTION_REFUSED`. */
  load(creationCode: Uint8Array): Promise<Assertion>
}

type Loaded = Omit<Adoption, 'adopter'>

export class AssertionRegistry {
  readonly #parts: RegistryParts
  readonly #fixed = new Map<string, Adoption>()
  readonly #assertions = new Map<Hex, Assertion>()
  readonly #fromOracle = new Map<Hex, Promise<Loaded>>()
  readonly #loadInTurn = serial()
  readonly #readInTurn = serial()
  #latest: { readonly hash: Hex; readonly assertionSet: Promise<AssertionSet> } | undefined
  /** How many held at the last block that was asked for. */
  size = 0

  constructor(parts: RegistryParts) {
    this.#parts = parts
  }

  async adopt(list: AssertionSettings): Promise<void> {
    const byCode = new Map<string, Assertion>()
    for (const { adopter, code, args } of list) {
      const whole = `${code}${args.slice(2)}` as const
      const assertion = byCode.get(whole) ?? (await this.#load(fromHex(whole)))
      const { id, triggers } = assertion
      byCode.set(whole, assertion)
      this.#fixed.set(adopter + id, { adopter, id, triggers })
      this.#parts.log?.info('Assertion loaded', { id, adopter })
    }
  }

  assertion(id: Hex): Assertion {
    return this.#assertions.get(id) as Assertion
  }

  /** Rejects with `RULES_UNAVAILABLE`. */
  after(head: BlockRef): Promise<AssertionSet> {
    if (this.#latest?.hash === head.hash) return this.#latest.assertionSet
    const assertionSet: Promise<AssertionSet> = this.#readInTurn(() => this.#read(head)).catch((error: unknown) => {
      if (this.#latest?.assertionSet === assertionSet) this.#latest = undefined
      throw new CodedError('RULES_UNAVAILABLE', `The assertions cannot be loaded: ${reasonOf(error)}`)
    })
    this.#latest = { hash: head.hash, assertionSet }
    return assertionSet
  }

  async #read(head: BlockRef): Promise<AssertionSet> {
    const { oracle, persistent, gas } = this.#parts
    const registered = (await oracle?.after(head)) ?? []
    // The code of those to come is fetched meanwhile, and holds up no block.
    const active = registered.flatMap((registration) => {
      const loaded = this.#loadRegistered(registration)
      return registration.from <= head.number + 1n
        ? loaded.then((found) => ({ ...found, adopter: registration.adopter }))
        : []
    })
    const added = (await Promise.all(active)).filter(({ adopter, id }) => !this.#fixed.has(adopter + id))
    this.size = this.#fixed.size + added.length
    return { ...(await this.#withFlows(head, added)), gas, persistent: await persistent.after(head) }
  }

  /** Any adopter of an oracle's can ask for a history that is too much to read. That closes it, and no other. */
  async #withFlows(head: BlockRef, added: readonly Adoption[]): Promise<Pick<AssertionSet, 'adoptions' | 'flows'>> {
    const fixed = [...this.#fixed.values()]
    const readings = this.#parts.flows.upTo(head, [...fixed, ...added])
    const flows = new Map<Key, Flow[]>()
    if (readings.size === 0) return { adoptions: [...fixed, ...added], flows }
    const read = async ({ adopter, triggers }: Adoption): Promise<true> => {
      for (const key of triggers.flatMap(({ window, subject = '0x' }) => (window ? flowKey(adopter, subject) : [])))
        flows.set(key, (await readings.get(key)) ?? [])
      return true
    }
    const patience = sleep(LIMITS.historyMs, false, { ref: false })
    const closed = { triggers: [], refusal: 'the history of its flows has not been read yet' }
    const open = added.map(async (each) =>
      (await Promise.race([read(each).catch(() => false), patience])) ? each : { ...each, ...closed },
    )
    await Promise.all(fixed.map(read))
    return { adoptions: [...fixed, ...(await Promise.all(open))], flows }
  }

  /** Code that is the right one and cannot be loaded never will be. It closes its adopter, and must not stop the chain's other users. */
  #loadRegistered(registration: Registration): Promise<Loaded> {
    const { id, adopter } = registration
    const known = this.#fromOracle.get(id)
    if (known) return known
    const { oracle, log } = this.#parts
    const loaded = (async (): Promise<Loaded> => {
      const code = await (oracle as StateOracle).creationCode(registration)
      try {
        const { triggers } = await this.#load(code)
        log?.info('Assertion loaded', { id, adopter })
        return { id, triggers }
      } catch (error) {
        if (codeOf(error) !== 'ASSERTION_REFUSED') throw error
        log?.error(`${reasonOf(error)} While it is active, no transaction may touch its adopter.`, { adopter })
        return { id, triggers: [], refusal: reasonOf(error) }
      }
    })()
    this.#fromOracle.set(id, loaded)
    loaded.catch(() => this.#fromOracle.delete(id))
    return loaded
  }

  async #load(creationCode: Uint8Array): Promise<Assertion> {
    const assertion = await this.#loadInTurn(() => this.#parts.load(new Uint8Array(creationCode)))
    this.#assertions.set(assertion.id, assertion)
    return assertion
  }
}
