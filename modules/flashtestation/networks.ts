import type { Hex } from 'redoubt/module'

/** The policy contracts of the four Unichain networks, by chain ID. */
export const POLICY_ADDRESSES: ReadonlyMap<number, Hex> = new Map([
  [130, '0xd44f9d1331659f417a3e22c9e29529d498b66a29'],
  [1301, '0x3b03b3caabd49ca12de9eba46a6a2950700b1db4'],
  [22444422, '0x8d0e3f57052f33cef1e6be98b65aad1794dc95a5'],
  [420120005, '0x80dcde10ee31e0a32b8944b39e8ae21d47984b4e'],
])
