import type { BuiltIn } from 'redoubt/module'
import { pbs } from './pbs/built-in.js'
import { signer } from './signer/built-in.js'

/** The modules that a manifest can `use`. Each one's code starts at `<name>/module.ts`. */
export const builtIns: ReadonlyMap<string, BuiltIn> = new Map([
  ['pbs', pbs],
  ['signer', signer],
])
