import type { VerifyOptions } from '../attestation/options.js'
import { MAX_COLLATERAL_BYTES } from '../attestation/tdx/collateral.js'
import { readUserFile } from '../runtime/read-file.js'
import type { OutputFlags } from './output.js'

const MAX_ROOT_BYTES = 64 * 2 ** 10

/** The flags that `verify`, `attest` and `provision` share. */
export type CheckFlags = OutputFlags & {
  readonly workloadId?: string[]
  readonly trustRoot?: string
  readonly collateral?: string
  readonly allowTcb?: string[]
  readonly allowDebug?: boolean
  readonly allowNoSandbox?: boolean
  readonly requireSeptVeDisable?: boolean
  readonly refuseServiceTd?: boolean
}

export async function readOptionalFile(
  path: string | undefined,
  what: string,
  maxBytes: number,
): Promise<Buffer | undefined> {
  return path === undefined ? undefined : readUserFile(path, what, maxBytes)
}

export function readCollateralFile(path: string | undefined): Promise<Buffer | undefined> {
  return readOptionalFile(path, 'collateral', MAX_COLLATERAL_BYTES)
}

export async function readCheckFlags(flags: CheckFlags): Promise<Omit<VerifyOptions, 'nonce' | 'binding'>> {
  const { workloadId, allowDebug, allowNoSandbox, requireSeptVeDisable, refuseServiceTd } = flags
  return {
    workloadId,
    trustRoot: await readOptionalFile(flags.trustRoot, 'trust root', MAX_ROOT_BYTES),
    collateral: await readCollateralFile(flags.collateral),
    allowTcb: flags.allowTcb?.flatMap((list) => list.split(',')).map((status) => status.trim()),
    allowDebug,
    allowNoSandbox,
    requireSeptVeDisable,
    refuseServiceTd,
  }
}
