import type { BuiltIn } from 'redoubt/module'
import { builder } from './builder/built-in.js'
import { flashtestation } from './flashtestation/built-in.js'
import { pbs } from './pbs/built-in.js'
import { signer } from './signer/built-in.js'

/** The modules that a manifest can `use`. Each one's code starts at `<name>/module.ts`. */
export const builtIns: ReadonlyMap<string, BuiltIn> = new Map([
  ['builder', builder],
  ['flashtestation', flashtestation],
  ['pbs', pbs],
  ['signer', signer],
])
