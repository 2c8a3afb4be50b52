import * as z from 'zod'
import { CodedError, messageOf } from '../coded-error.js'
import { Malformed, parseJson, parseShape } from '../malformed.js'
import { textOf } from '../text.js'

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

/** Collateral as an object, whose binary fields may also be arrays of bytes, or as its JSON in text or bytes. */
export type CollateralInput =
  | (Omit<TdxCollateral, BinaryField> & Record<BinaryField, string | Uint8Array | readonly number[]>)
  | string
  | Uint8Array

export const MAX_COLLATERAL_BYTES = 4 * 1024 * 1024

const text = z.string().max(MAX_COLLATERAL_BYTES)
const bytes = z.union([z.instanceof(Uint8Array), z.array(z.int().min(0).max(255))])
const binary = z.union([text, bytes.transform((value) => Buffer.from(value).toString('hex')).pipe(text)])

const schema: z.ZodType<TdxCollateral> = z.object({
  pck_crl_issuer_chain: text,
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
    if (typeof input !== 'string' && !(input instanceof Uint8Array)) return parseShape(schema, input)
    if (input.length > MAX_COLLATERAL_BYTES)
      throw new Malformed(`it is over the limit of ${MAX_COLLATERAL_BYTES} bytes`)
    return parseShape(schema, parseJson(textOf(input, 'it')))
  } catch (error) {
    throw new CodedError(
      'COLLATERAL_FORMAT',
      `The collateral cannot be read: ${messageOf(error).replace(/\.$/, '')}. Pass dcap-qvl's JSON, with tcb_info, qe_identity, their signatures, both CRLs and the three issuer chains.`,
    )
  }
}
