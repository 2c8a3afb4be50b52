import { readdir, stat } from 'node:fs/promises'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { MAX_DOCUMENT_BYTES } from '../../../attestation/evidence.js'
import type { VerifyOptions } from '../../../attestation/options.js'
import { MAX_POLICY_BYTES } from '../../../attestation/policy/read.js'
import { MAX_COLLATERAL_BYTES } from '../../../attestation/tdx/collateral.js'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import type { OutputFlags } from '../output/print.js'

const MAX_ROOT_BYTES = 64 * 2 ** 10
const MAX_COLLATERAL_FILES = 32

export type CollateralFlags = { readonly collateral?: string[]; readonly pccs?: string; readonly offline?: boolean }

/** The flags that every command which verifies has. */
export type CheckFlags = OutputFlags &
  CollateralFlags & {
    readonly workloadId?: string[]
    readonly policy?: string
    readonly firmware?: string[]
    readonly trustRoot?: string
    readonly expectedLog?: string
    readonly cache?: string
    readonly allowTcb?: string[]
    readonly allowDebug?: boolean
    readonly allowUnpinned?: boolean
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

async function filesAt(path: string): Promise<string[]> {
  const isFolder = (await stat(path).catch(() => undefined))?.isDirectory()
  return isFolder
    ? (await readdir(path)).filter((name) => !name.startsWith('.')).map((name) => join(path, name))
    : [path]
}

export async function readCollateralFlags(
  flags: CollateralFlags,
): Promise<Pick<VerifyOptions, 'collateral' | 'pccs' | 'offline'>> {
  const paths = flags.collateral && (await Promise.all(flags.collateral.map(filesAt))).flat()
  if (paths && paths.length > MAX_COLLATERAL_FILES) {
    throw new CodedError(
      'COLLATERAL_FORMAT',
      `The collateral has more than the limit of ${MAX_COLLATERAL_FILES} files.`,
    )
  }
  return {
    collateral:
      paths && (await Promise.all(paths.map((path) => readUserFile(path, 'collateral', MAX_COLLATERAL_BYTES)))),
    pccs: flags.pccs ?? (process.env.REDOUBT_PCCS || undefined),
    offline: flags.offline,
  }
}

export async function readCheckFlags(flags: CheckFlags): Promise<Omit<VerifyOptions, 'nonce' | 'binding'>> {
  const { workloadId, firmware, allowDebug, allowUnpinned, allowNoSandbox, requireSeptVeDisable, refuseServiceTd } =
    flags
  return {
    ...(await readCollateralFlags(flags)),
    cache: flags.cache ?? join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'redoubt', 'collateral'),
    policy: await readOptionalFile(flags.policy, 'policy', MAX_POLICY_BYTES),
    trustRoot: await readOptionalFile(flags.trustRoot, 'trust root', MAX_ROOT_BYTES),
    expectedLog: await readOptionalFile(flags.expectedLog, 'expected log', MAX_DOCUMENT_BYTES),
    allowTcb: flags.allowTcb?.flatMap((list) => list.split(',')).map((status) => status.trim()),
    workloadId,
    firmware,
    allowDebug,
    allowUnpinned,
    allowNoSandbox,
    requireSeptVeDisable,
    refuseServiceTd,
  }
}
