// What a module says in a form that can be sent anywhere, and the checks that match it.

import * as z from 'zod'
import { fromHex, type Hex } from '../base/bytes.js'
import { CodedError } from '../base/coded-error.js'
import { hexSchema } from '../base/hex-schema.js'
import { parseShape, printable } from '../base/malformed.js'
import type { Binding, Bytes } from './binding.js'
import { PolicyError, parseAs, VerificationError } from './errors.js'
import type { EvidenceDocument } from './evidence.js'
import type { VerifyOptions } from './options.js'
import type { Verified } from './verified.js'
import { verifyEvidence } from './verifier.js'

type Proof = { readonly format: 1; readonly module: string; readonly document: EvidenceDocument }

/** Plain JSON. */
export type StatementProof = Proof & { readonly data: Hex }
export type KeyProof = Proof & { readonly algorithm: string; readonly publicKey: Hex; readonly challenge: Hex }

export type ProofOptions = Omit<VerifyOptions, 'binding' | 'nonce'> & {
  /** The name, in the manifest, of the module that must have made it. */
  readonly module: string
}

const hex = hexSchema()
const proof = { format: z.literal(1, 'this version reads format 1'), module: z.string(), document: z.looseObject({}) }
const statementShape = z.object({ ...proof, data: hex })
const keyShape = z.object({ ...proof, algorithm: z.string(), publicKey: hex, challenge: hex })

const read = <Shape>(shape: z.ZodType<Shape>, input: unknown): Shape =>
  parseAs('EVIDENCE_MALFORMED', 'The proof', () => parseShape(shape, input))

/** Any genuine enclave can give a module any name, so the name counts only under a pin. */
async function verifyMadeBy(
  document: object,
  binding: Binding & { module: string },
  { module, ...options }: ProofOptions,
): Promise<Verified> {
  if (typeof module !== 'string')
    throw new CodedError('OPTION_INVALID', 'Name the module that must have made the proof, with the option `module`.')
  if (binding.module !== module) {
    throw new VerificationError(
      'BINDING_MISMATCH',
      `The proof is from the module "${printable(binding.module)}"; expected "${module}".`,
    )
  }
  const attestation = await verifyEvidence(document, { ...options, binding })
  if (attestation.modulesProven) return attestation
  throw new PolicyError(
    'MODULES_UNPROVEN',
    'Nothing pins the enclave, so any could have made this. Pass workloadId, or a policy.',
    attestation,
  )
}

/**
 * Checks what a module made with `attestation.proveStatement`. It has no date: put a challenge in the data if it must be fresh.
 *
 * @example
 * const { data } = await verifyStatement(await response.json(), { module: 'da', workloadId })
 */
export async function verifyStatement(
  input: unknown,
  options: ProofOptions,
): Promise<{ data: Buffer; attestation: Verified }> {
  const { module, data, document } = read(statementShape, input)
  return {
    data: fromHex(data),
    attestation: await verifyMadeBy(document, { kind: 'statement', module, data }, options),
  }
}

/**
 * Checks what a module made with `attestation.proveKey`. With `challenge`, the proof must answer it.
 *
 * @example
 * const { publicKey } = await verifyModuleKey(proof, { module: 'da', algorithm: 'ed25519', workloadId })
 */
export async function verifyModuleKey(
  input: unknown,
  { algorithm, challenge, ...options }: ProofOptions & { readonly algorithm?: string; readonly challenge?: Bytes },
): Promise<{ algorithm: string; publicKey: Buffer; attestation: Verified }> {
  const { document, format: _, ...stated } = read(keyShape, input)
  if (algorithm !== undefined && algorithm !== stated.algorithm) {
    throw new VerificationError(
      'BINDING_MISMATCH',
      `The key is for "${printable(stated.algorithm)}"; expected "${algorithm}".`,
    )
  }
  const attestation = await verifyMadeBy(
    document,
    { kind: 'key', ...stated, challenge: challenge ?? stated.challenge },
    options,
  )
  return { algorithm: stated.algorithm, publicKey: fromHex(stated.publicKey), attestation }
}
