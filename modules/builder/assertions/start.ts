import type { JsonClient, NodeClient } from 'redoubt/ethereum'
import type { Context } from 'redoubt/module'
import { gaugeOf } from 'redoubt/module'
import type { ChainView } from '../chain-view.js'
import type { Settings } from '../settings.js'
import { FlowHistory } from './flow-history.js'
import { Headers } from './headers.js'
import { KeptValues } from './persistent-storage.js'
import { Rulebook, type RulebookParts } from './registry.js'
import { StateOracle } from './state-oracle.js'

export type Assertions = { readonly rulebook: Rulebook; readonly kept: KeptValues }

type Parts = Pick<RulebookParts, 'load'> & {
  readonly node: NodeClient
  readonly view: ChainView
  readonly client: JsonClient
}

/** Undefined if the settings have none. One of theirs that cannot be loaded stops the start. */
export async function startAssertions(
  { settings, store, log, metrics }: Context<Settings>,
  { node, view, client, load }: Parts,
): Promise<Assertions | undefined> {
  const { assertions, state_oracle, assertion_gas } = settings
  if (assertions.length === 0 && !state_oracle) return undefined
  const headers = new Headers(view)
  const kept = new KeptValues(store, headers)
  const oracle = state_oracle && new StateOracle(state_oracle, node, headers, client)
  const rulebook = new Rulebook({
    flows: new FlowHistory(node, headers),
    gas: BigInt(assertion_gas),
    kept,
    oracle,
    log,
    load,
  })
  await Promise.all([kept.load(), rulebook.adopt(assertions)])
  gaugeOf(
    metrics,
    'builder_assertions',
    'Assertions that hold for the next block, counted for each adopter.',
    () => rulebook.size,
  )
  return { rulebook, kept }
}
