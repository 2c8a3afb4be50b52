// Where a mux's validator keys come from, besides its own list.
import { CodedError, fieldOf, type Hex, messageOf } from 'redoubt/module'
import { parseKeyList } from './key-list.js'
import { lidoKeys } from './lido.js'
import type { Loader, Sources } from './loader.js'
import { ssvKeys } from './ssv.js'
import { staderKeys } from './stader.js'

export type { Sources }

export async function loadKeys(loader: Loader, sources: Sources): Promise<Hex[]> {
  try {
    return [...new Set(await fetchKeys(loader, sources))]
  } catch (error) {
    const source = 'url' in loader ? new URL(loader.url).host : `the ${loader.registry} registry`
    const reason = String(fieldOf(error, 'shortMessage') ?? messageOf(error)).replace(/\.$/, '')
    throw new CodedError('KEYS_UNAVAILABLE', `Cannot load validator keys from ${source}: ${reason}.`)
  }
}

async function fetchKeys(loader: Loader, sources: Sources): Promise<Hex[]> {
  if ('url' in loader) return parseKeyList(await sources.request(loader.url))
  if (loader.registry === 'ssv') return ssvKeys(loader.node_operator_id, sources)
  const operator = BigInt(loader.node_operator_id)
  return loader.registry === 'lido'
    ? lidoKeys(operator, loader.lido_module_id, sources)
    : staderKeys(operator, loader.stader_pool, sources)
}
