import type { BuiltIn } from 'redoubt/module'
import { archive } from './archive/built-in.js'
import { builder } from './builder/built-in.js'
import { delegator } from './delegator/built-in.js'
import { flashtestation } from './flashtestation/built-in.js'
import { gateway } from './gateway/built-in.js'
import { pbs } from './pbs/built-in.js'
import { signer } from './signer/built-in.js'

/** The modules that a manifest can `use`. Each one's code starts at `<name>/module.ts`. */
export const builtIns: ReadonlyMap<string, BuiltIn> = new Map([
  ['archive', archive],
  ['builder', builder],
  ['delegator', delegator],
  ['flashtestation', flashtestation],
  ['gateway', gateway],
  ['pbs', pbs],
  ['signer', signer],
])
