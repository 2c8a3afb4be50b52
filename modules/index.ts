import type { BuiltIn } from 'redoubt/module'
import { archive } from './archive/descriptor.js'
import { builder } from './builder/descriptor.js'
import { delegator } from './delegator/descriptor.js'
import { flashtestation } from './flashtestation/descriptor.js'
import { gateway } from './gateway/descriptor.js'
import { pbs } from './pbs/descriptor.js'
import { signer } from './signer/descriptor.js'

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
