import {
  CodedError,
  type EvidenceDocument,
  type Hex,
  type Verified,
  type VerifyOptions,
  verifyEvidence,
} from 'redoubt/attestation'
import * as z from 'zod'
import type { KeyEvidence } from './bus/messages.js'
import { statementSchema } from './key-statement.js'

export type KeyEvidenceOptions = Omit<VerifyOptions, 'binding' | 'nonce'> & {
  /** The public key or address that it must be about. */
  readonly key: string
  /** The challenge that it must answer. */
  readonly challenge?: string | undefined
  /** The signer's name in the manifest, if it is not `signer`. */
  readonly module?: string | undefined
  /** Any answer of that enclave's challenge endpoint, for its module log and collateral. */
  readonly document?: EvidenceDocument | undefined
  /**
   * Your own pinned results of `verifyEvidence`, or the `attestation` of `attestEndpoint`, for the workloads in its
   * `fleet.upgrade_from` and in theirs. Pass only workloads whose code you trust.
   */
  readonly predecessors?: readonly Verified[] | undefined
}

export type VerifiedKey = {
  readonly key: Hex
  /**
   * Who can read the store, and so the key. It is `enclave` only if that is the measured `store.key` of this workload and
   * of every workload that can have handed it keys.
   */
  readonly storeKey: 'enclave' | 'operator'
  /** The workloads that can have handed it keys, and that `predecessors` does not show to keep theirs in the enclave. */
  readonly unprovenWorkloads: readonly Hex[]
  /** The fewest operators who can hand the key to code of their choice, by approving an upgrade. False if none can. */
  readonly upgradeApprovals: number | false
  readonly attestation: Verified
}

const fleetSchema = z
  .object({
    approvals: z.union([z.int().positive(), z.literal(false)]),
    upgradeFrom: z.array(z.templateLiteral(['0x', z.string()])),
  })
  .default({ approvals: false, upgradeFrom: [] })

const refuse = (problem: string): CodedError => new CodedError('KEY_UNPROVEN', problem)

/**
 * Checks that a signer generated a key inside a pinned enclave, and says who else can read it.
 *
 * @example
 * const { storeKey } = await verifyKeyEvidence(reply, { key, workloadId, document })
 * if (storeKey !== 'enclave') throw new Error('The operator may be able to read this key.')
 */
export async function verifyKeyEvidence(
  { statement, evidence }: KeyEvidence,
  { key, challenge, module = 'signer', document, predecessors = [], ...options }: KeyEvidenceOptions,
): Promise<VerifiedKey> {
  const binding = { kind: 'statement', module, data: Buffer.from(statement) } as const
  const attestation = await verifyEvidence({ ...document, evidence }, { ...options, binding })
  if (!attestation.manifest || !attestation.modulesProven) {
    throw refuse('The module log is missing or unproven. Pass `document`, and pin the workload ID.')
  }
  const stated = parseStatement(statement)
  if (stated.key !== key.toLowerCase()) throw refuse(`The statement is about ${stated.key}; expected ${key}.`)
  if (challenge !== undefined && stated.challenge !== challenge.toLowerCase()) {
    throw refuse(`The statement answers the challenge ${stated.challenge ?? 'of nobody'}; expected ${challenge}.`)
  }
  if (stated.recalled && attestation.manifest.storeKey === 'operator') {
    throw refuse(
      'The key was read back from a store that the operator can forge. Use evidence from before the signer restarted.',
    )
  }
  const { unprovenWorkloads, upgradeApprovals } = traceUpgrades(attestation, predecessors)
  if (stated.recalled && unprovenWorkloads.length > 0) {
    throw refuse(
      `The key was read back from a store that an earlier workload can have filled, and an operator may have been able to read or forge the store of ${unprovenWorkloads.join(', ')}. If store.key was "enclave" there, pass what you have verified of each in \`predecessors\`.`,
    )
  }
  // A key that was generated here is in doubt too, because the store's own key can have come from an earlier workload.
  const storeKey = unprovenWorkloads.length > 0 ? 'operator' : attestation.manifest.storeKey
  return { key: stated.key, storeKey, unprovenWorkloads, upgradeApprovals, attestation }
}

/** Follows `upgrade_from` back through every workload. No host can do this, as each sees only its own peers. */
function traceUpgrades(
  latest: Verified,
  predecessors: readonly Verified[],
): Pick<VerifiedKey, 'unprovenWorkloads' | 'upgradeApprovals'> {
  const proven = [latest, ...predecessors.filter(({ modulesProven }) => modulesProven)]
  const unprovenWorkloads: Hex[] = []
  const thresholds: number[] = []
  const reached = new Set([latest.workloadId])
  for (const id of reached) {
    const manifest = proven.find(({ workloadId }) => workloadId === id)?.manifest
    if (id !== latest.workloadId && manifest?.storeKey !== 'enclave') unprovenWorkloads.push(id)
    const fleet = fleetSchema.safeParse(manifest?.host.fleet).data
    if (!fleet) throw refuse(`The workload ${id} has fleet settings that this release cannot read. Use a newer one.`)
    if (fleet.approvals) thresholds.push(fleet.approvals)
    for (const earlier of fleet.upgradeFrom) reached.add(earlier)
  }
  return { unprovenWorkloads, upgradeApprovals: thresholds.length > 0 && Math.min(...thresholds) }
}

function parseStatement(statement: string): z.output<typeof statementSchema> {
  try {
    return statementSchema.parse(JSON.parse(statement))
  } catch {
    throw refuse("The statement is not a signer's statement of format 1 about a generated key.")
  }
}
