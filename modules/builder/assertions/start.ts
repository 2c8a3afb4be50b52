import type { ExecutionClient, HttpClient } from 'redoubt/ethereum'
import type { Context } from 'redoubt/module'
import { gaugeOf } from 'redoubt/module'
import type { Settings } from '../settings.js'
import { FlowHistory } from './flow-history.js'
import { Headers } from './headers.js'
import { PersistentStorage } from './persistent-storage.js'
import { AssertionRegistry, type RegistryParts } from './registry.js'
import { StateOracle } from './state-oracle.js'

export type Assertions = { readonly registry: AssertionRegistry; readonly persistent: PersistentStorage }

type Parts = Pick<RegistryParts, 'load'> & {
  readonly node: ExecutionClient
  readonly client: HttpClient
}

/** Undefined if the settings have none. One of theirs that cannot be loaded stops the start. */
export async function startAssertions(
  { settings, store, log, metrics }: Context<Settings>,
  { node, client, load }: Parts,
): Promise<Assertions | undefined> {
  const { assertions, state_oracle, assertion_gas } = settings
  if (assertions.length === 0 && !state_oracle) return undefined
  const headers = new Headers(node)
  const persistent = new PersistentStorage(store, headers)
  const oracle = state_oracle && new StateOracle(state_oracle, node, headers, client)
  const registry = new AssertionRegistry({
    flows: new FlowHistory(node, headers),
    gas: BigInt(assertion_gas),
    persistent,
    oracle,
    log,
    load,
  })
  await Promise.all([persistent.load(), registry.adopt(assertions)])
  gaugeOf(
    metrics,
    'builder_assertions',
    'Assertions that hold for the next block, counted for each adopter.',
    () => registry.size,
  )
  return { registry, persistent }
}
