import type { BuiltIn } from 'redoubt/module'
import { signer } from './signer/built-in.js'

/** The modules that a manifest can `use`. Each one's code starts at `<name>/module.ts`. */
export const builtIns: ReadonlyMap<string, BuiltIn> = new Map([['signer', signer]])
