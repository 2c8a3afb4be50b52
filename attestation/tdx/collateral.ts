import * as z from 'zod'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { isRecord } from '../../base/fields.js'
import { Malformed, parseJson, parseShape } from '../../base/malformed.js'
import { textOf } from '../../base/text.js'
import { assembleReplies } from '../collateral/replies.js'
import type { Quote } from './quote.js'

/** What Intel publishes about a family of machines, in dcap-qvl's JSON shape. */
export type TdxCollateral = {
  /** PEM */
  pck_crl_issuer_chain: string
  /** Hex of the DER. */
  root_ca_crl: string
  pck_crl: string
  tcb_info_issuer_chain: string
  /** The signed JSON text, byte for byte. */
  tcb_info: string
  /** Hex of r ‖ s. */
  tcb_info_signature: string
  qe_identity_issuer_chain: string
  qe_identity: string
  qe_identity_signature: string
}

type BinaryField = 'root_ca_crl' | 'pck_crl' | 'tcb_info_signature' | 'qe_identity_signature'

/**
 * Collateral as an object, whose binary fields may also be arrays of bytes; as its JSON in text or bytes; or as a list
 * of files that hold Intel's own replies.
 */
export type CollateralInput =
  | (Omit<TdxCollateral, BinaryField> & Record<BinaryField, string | Uint8Array | readonly number[]>)
  | string
  | Uint8Array
  | readonly (string | Uint8Array)[]

export const MAX_COLLATERAL_BYTES = 4 * 1024 * 1024

const text = z.string().max(MAX_COLLATERAL_BYTES)
const bytes = z.union([z.instanceof(Uint8Array), z.array(z.int().min(0).max(255))])
const binary = z.union([text, bytes.transform((value) => Buffer.from(value).toString('hex')).pipe(text)])

const schema: z.ZodType<TdxCollateral> = z.object({
  // The quote has this chain too.
  pck_crl_issuer_chain: text.default(''),
  root_ca_crl: binary,
  pck_crl: binary,
  tcb_info_issuer_chain: text,
  tcb_info: text,
  tcb_info_signature: binary,
  qe_identity_issuer_chain: text,
  qe_identity: text,
  qe_identity_signature: binary,
})

/** Checks the shape only, and gives a copy that the caller cannot change afterwards. */
export function readCollateral(input: unknown): TdxCollateral {
  try {
    const files = Array.isArray(input)
      ? input
      : typeof input === 'string' || input instanceof Uint8Array
        ? [input]
        : undefined
    if (!files) return parseShape(schema, input)
    if (
      files.some(
        (file) => (typeof file === 'string' || file instanceof Uint8Array) && file.length > MAX_COLLATERAL_BYTES,
      )
    ) {
      throw new Malformed(`it is over the limit of ${MAX_COLLATERAL_BYTES} bytes`)
    }
    const whole = files.length === 1 ? parseJson(textOf(files[0], 'it')) : undefined
    const isReply = whole === undefined || (isRecord(whole) && 'signature' in whole)
    return isReply ? fromReplies(files) : parseShape(schema, whole)
  } catch (error) {
    throw new CodedError(
      'COLLATERAL_FORMAT',
      `The collateral cannot be read: ${messageOf(error).replace(/\.$/, '')}. Pass dcap-qvl's JSON, with tcb_info, qe_identity, their signatures, both CRLs and the issuer chains, or the files of Intel's replies.`,
    )
  }
}

const PARTS: Readonly<Record<string, string>> = {
  tcb_info: 'the TCB info',
  qe_identity: 'the QE identity',
  tcb_info_issuer_chain: 'the TCB signing chain',
  pck_crl: 'the PCK CRL',
  root_ca_crl: 'the root CA CRL',
}

function fromReplies(files: readonly (string | Uint8Array)[]): TdxCollateral {
  const fields = assembleReplies(files)
  const missing = Object.entries(PARTS).flatMap(([field, name]) => (field in fields ? [] : name))
  if (missing.length > 0) throw new Malformed(`it lacks ${missing.join(', ')}`)
  return parseShape(schema, fields)
}

/** Saved replies often lack the header that has the PCK CRL's issuer chain, which is the quote's own without its leaf. */
export function completeCollateral(collateral: TdxCollateral, { certification }: Quote): TdxCollateral {
  if (collateral.pck_crl_issuer_chain !== '') return collateral
  const chain = certification.pckChain.toString('latin1').replace(/\0$/, '')
  return { ...collateral, pck_crl_issuer_chain: chain.slice(chain.indexOf('-----BEGIN', 1)) }
}
