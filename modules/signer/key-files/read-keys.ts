// Reads key files on the operator's machine. Nothing is decrypted here: the signer does that, in its sandbox.

import { packKeys } from '../keys/key-pack.js'
import { type KeyFiles, readValidatorKeys } from './layouts.js'
import { type ProxyFiles, readProxyStore } from './proxy-store.js'

export { KEY_FORMATS, type KeyFiles, type KeyFormat } from './layouts.js'
export type { ProxyFiles } from './proxy-store.js'

export type KeyLocations = {
  /** As Commit-Boost's `[signer.local.loader]`. */
  readonly keys?: KeyFiles | undefined
  /** As Commit-Boost's `[signer.local.store]`. */
  readonly proxies?: ProxyFiles | undefined
}

/**
 * The value of a signer's `keystores` secret, from a validator client's files and a Commit-Boost proxy store.
 *
 * @example
 * const keystores = await readKeys({ keys: { format: 'teku', keysPath: 'keys', secretsPath: 'secrets' } })
 * await provision(url, { workloadId, operator, values: { 'signer.keystores': keystores } })
 */
export async function readKeys({ keys, proxies }: KeyLocations): Promise<string> {
  return packKeys({
    keystores: keys ? await readValidatorKeys(keys) : [],
    proxies: proxies ? await readProxyStore(proxies) : [],
  })
}
