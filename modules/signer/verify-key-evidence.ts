import {
  CodedError,
  type EvidenceDocument,
  type Hex,
  type Verified,
  type VerifyOptions,
  verifyEvidence,
} from 'redoubt/attestation'
import type { KeyEvidence } from './contract.js'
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
}

export type VerifiedKey = {
  readonly key: Hex
  /** Who can read the store, and so the key: the manifest's measured `store.key`. */
  readonly storeKey: 'enclave' | 'operator'
  readonly attestation: Verified
}

const refuse = (problem: string): CodedError => new CodedError('KEY_UNPROVEN', problem)

/**
 * Checks that a signer generated a key inside a pinned enclave, and says who else can read it.
 *
 * @example
 * const { storeKey } = await verifyKeyEvidence(reply, { key, workloadId, document })
 * if (storeKey !== 'enclave') throw new Error('The operator can read this key.')
 */
export async function verifyKeyEvidence(
  { statement, evidence }: KeyEvidence,
  { key, challenge, module = 'signer', document, ...options }: KeyEvidenceOptions,
): Promise<VerifiedKey> {
  const binding = { kind: 'statement', module, data: Buffer.from(statement) } as const
  const attestation = await verifyEvidence({ ...document, evidence }, { ...options, binding })
  if (!attestation.manifest || !attestation.modulesProven) {
    throw refuse('The module log is missing or unproven. Pass `document`, and pin the workload ID.')
  }
  const stated = parse(statement)
  if (stated.key !== key.toLowerCase()) throw refuse(`The statement is about ${stated.key}; expected ${key}.`)
  if (challenge !== undefined && stated.challenge !== challenge.toLowerCase()) {
    throw refuse(`The statement answers the challenge ${stated.challenge ?? 'of nobody'}; expected ${challenge}.`)
  }
  const { storeKey } = attestation.manifest
  if (stated.recalled && storeKey === 'operator') {
    throw refuse(
      'The key was read back from a store that the operator can forge. Use evidence from before the signer restarted.',
    )
  }
  return { key: stated.key, storeKey, attestation }
}

function parse(statement: string): ReturnType<typeof statementSchema.parse> {
  try {
    return statementSchema.parse(JSON.parse(statement))
  } catch {
    throw refuse("The statement is not a signer's statement of format 1 about a generated key.")
  }
}
