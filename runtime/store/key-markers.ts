// Small files beside the stores say who holds their key, so that a boot with other settings cannot take them for lost.
import { CodedError, codeOf } from '../../base/coded-error.js'
import { FileCipher, HEADER_BYTES } from './format.js'
import { fileOf } from './store-files.js'
import type { Volume } from './volume.js'

/** `shared` says that a peer may hold the key too. */
export const MARKERS = { operator: 'key-operator', enclave: 'key-enclave', shared: 'key-shared' } as const

/** For an enclave that makes its own key. It throws if that would hide a store whose key can still come. */
export function checkNobodyHoldsKey(volume: Volume, names: readonly string[], hasFleet: boolean): void {
  const refuse = (marker: string, holder: string, setting: string): never => {
    throw new CodedError(
      'STORE_KEY_MISMATCH',
      `The store's key is held by ${holder}, as ${volume.place(marker)} shows, but this manifest would make a new one. Nothing was changed. Put ${setting} back in the manifest. To start with an empty store instead, use another state folder or a blank disk.`,
    )
  }
  if (names.includes(MARKERS.operator)) refuse(MARKERS.operator, 'an operator', 'store.key = "operator"')
  if (names.includes(MARKERS.shared) && !hasFleet) refuse(MARKERS.shared, "a fleet's peers", 'the [fleet] table')
}

/** The latest set of files that was set aside and that `storeKey` opens. */
export async function findSetAside(
  volume: Volume,
  modules: readonly string[],
  storeKey: Uint8Array,
): Promise<string | undefined> {
  for (const module of modules) {
    for (const { set, start } of await volume.findAside(fileOf(module), HEADER_BYTES)) {
      try {
        FileCipher.fromHeader(Buffer.from(start), storeKey, module, set)
        return set
      } catch (error) {
        if (!codeOf(error)?.startsWith('STORE_')) throw error
      }
    }
  }
  return undefined
}
