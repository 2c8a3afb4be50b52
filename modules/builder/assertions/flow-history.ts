// Earlier flows are read from the chain's logs, so they hold whoever built the blocks, and through restarts.

import type { ExecutionClient } from 'redoubt/ethereum'
import { type Hex, type Serial, serial } from 'redoubt/module'
import type { Key } from '../evm/state.js'
import { append } from '../multimap.js'
import { type Adoption, type Flow, flowKey } from './assertion-set.js'
import { TRANSFER_TOPIC, transfersIn } from './executed-transaction.js'
import { flowOf, windowStart } from './flows.js'
import { type ChainLog, FollowedLogs } from './followed-logs.js'
import type { BlockRef, Headers } from './headers.js'
import { word } from './phevm/session.js'

/** Logs outlast their window by this much, as a reorganisation can move it back. */
const SLACK_SECONDS = 3600n

type Followed = { readonly sides: readonly FollowedLogs[]; readonly inTurn: Serial }
type Watch = { readonly adopter: Hex; readonly token: Hex; readonly seconds: bigint }

export class FlowHistory {
  readonly #node: ExecutionClient
  readonly #headers: Headers
  /** Transfers out, and transfers in. */
  #followed = new Map<string, Followed>()

  constructor(node: ExecutionClient, headers: Headers) {
    this.#node = node
    this.#headers = headers
  }

  /** Each is read apart, so that one that is slow or fails holds up no other. */
  upTo(head: BlockRef, adoptions: readonly Adoption[]): Map<Key, Promise<Flow[]>> {
    const watches = new Map<Key, Watch>()
    for (const { adopter, triggers } of adoptions) {
      for (const { subject: token = '0x', window } of triggers) {
        const key = flowKey(adopter, token)
        if (window && window.seconds >= (watches.get(key)?.seconds ?? 0n))
          watches.set(key, { adopter, token, ...window })
      }
    }
    const former = this.#followed
    this.#followed = new Map()
    const read = [...watches].map(([key, watch]) => {
      const name = `${key}/${watch.seconds}`
      const followed = former.get(name) ?? { sides: this.#follow(watch), inTurn: serial() }
      this.#followed.set(name, followed)
      return [key, followed.inTurn(() => this.#flowsOf(watch, followed.sides, head))] as const
    })
    return new Map(read)
  }

  #follow({ adopter, token }: Watch): FollowedLogs[] {
    const party = word(BigInt(adopter))
    return [[party], [null, party]].map(
      (parties) =>
        new FollowedLogs(this.#node, this.#headers, { address: token, topics: [TRANSFER_TOPIC, ...parties] }),
    )
  }

  async #flowsOf({ adopter, token, seconds }: Watch, sides: readonly FollowedLogs[], head: BlockRef): Promise<Flow[]> {
    const start = windowStart(head.timestamp, seconds + SLACK_SECONDS)
    const byBlock = new Map<Hex, ChainLog[]>()
    for (const side of sides) {
      for (const log of await side.upTo(head, () => this.#headers.firstFrom(start, head)))
        append(byBlock, log.blockHash, log)
    }
    const blocks = await Promise.all([...byBlock.keys()].map((hash) => this.#headers.of(hash)))
    const within = blocks.filter(({ timestamp }) => timestamp >= start).sort((a, b) => Number(a.number - b.number))
    for (const side of sides) side.forgetBefore(within[0]?.number ?? head.number + 1n)
    return within.map(({ hash, timestamp }) => flowOf(transfersIn(byBlock.get(hash) ?? []), adopter, token, timestamp))
  }
}
