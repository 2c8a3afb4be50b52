import { readFileSync } from 'node:fs'
import type { Hex } from 'redoubt/module'
import { type Abi, encodeDeployData } from 'viem'

export type Artifact = { readonly abi: Abi; readonly bytecode: Hex; readonly deployedBytecode: Hex }

let compiled: Readonly<Record<string, Artifact>> | undefined

/** A contract as the build compiled it, into a folder beside this bundle's. */
export function artifact(name: string): Artifact {
  compiled ??= JSON.parse(readFileSync(new URL('../contracts/compiled.json', import.meta.url), 'utf8'))
  return compiled?.[name] as Artifact
}

export function creationCode(name: string, ...args: unknown[]): Hex {
  return encodeDeployData({ ...artifact(name), args })
}
