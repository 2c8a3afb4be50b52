// The report of Azure's paravisor (the "host compatibility layer"): a TDREPORT, and the claims whose hash it holds.
import { createPublicKey, type KeyObject } from 'node:crypto'
import * as z from 'zod'
import { Cursor, layout } from '../../base/binary.js'
import { parseHex, sha256 } from '../../base/bytes.js'
import { Malformed, parseJson, parseShape } from '../../base/malformed.js'
import { VerificationError } from '../errors.js'

/** Real claims take about 1.2 KB. */
const MAX_CLAIMS_BYTES = 16 * 1024

const SIGNATURE = 'HCLA'
const REPORT_TYPE = { sevSnp: 2, tdx: 4 } as const
const HASH_SHA256 = 1
const TD_REPORT_DATA = [128, 192] as const

/** The claims follow, after their length. The hardware's report has the room that SEV-SNP's needs. */
export const HCL_HEADER = layout({
  signature: 4,
  header: 28,
  tdReport: 1024,
  unused: 160,
  dataSize: 4,
  dataVersion: 4,
  reportType: 4,
  hashType: 4,
})

export type HclReport = {
  /** What the quote service turns into a TD quote. Only this machine can check it. */
  readonly tdReport: Buffer
  readonly reportData: Buffer
  /** JSON, as the bytes that were hashed. */
  readonly claims: Buffer
}

/** Nothing in the result is verified. Padding may follow the claims. */
export function parseHclReport(bytes: Buffer): HclReport {
  const cursor = new Cursor(bytes)
  const { signature, tdReport, reportType, hashType } = HCL_HEADER.read(cursor, 'the HCL report')
  if (signature.toString('latin1') !== SIGNATURE) throw new Malformed(`the HCL report does not start with ${SIGNATURE}`)
  const type = reportType.readUInt32LE()
  const hash = hashType.readUInt32LE()
  if (type === REPORT_TYPE.sevSnp) {
    throw new VerificationError(
      'EVIDENCE_UNSUPPORTED',
      "The HCL report is from an AMD SEV-SNP machine; only Azure's Intel TDX machines are supported. Use a TDX size.",
    )
  }
  if (type !== REPORT_TYPE.tdx) throw new Malformed(`the HCL report's type is ${type}; TDX is ${REPORT_TYPE.tdx}`)
  if (hash !== HASH_SHA256) throw new Malformed(`the HCL report's hash type is ${hash}; SHA-256 is ${HASH_SHA256}`)
  return { tdReport, reportData: tdReport.subarray(...TD_REPORT_DATA), claims: cursor.sized(4, 'the HCL claims') }
}

/** The report data of a TD that vouches for `claims`. */
export function reportDataOfClaims(claims: Buffer): Buffer {
  return Buffer.concat([sha256(claims)], 64)
}

export type Claims = {
  /** The vTPM's attestation key. */
  readonly key: KeyObject
  readonly userData: Buffer
}

const claimsSchema = z.object({ keys: z.array(z.looseObject({ kid: z.string() })), 'user-data': z.string() })
const rsaKey = z.object({ kty: z.literal('RSA'), n: z.base64url(), e: z.literal('AQAB') })

export function parseClaims(bytes: Buffer): Claims {
  if (bytes.length > MAX_CLAIMS_BYTES) {
    throw new Malformed(`it has ${bytes.length} bytes, and the limit is ${MAX_CLAIMS_BYTES}`)
  }
  const claims = parseShape(claimsSchema, parseJson(bytes.toString()))
  const userData = parseHex(claims['user-data'], 64)
  if (!userData) throw new Malformed('its user-data is not 64 bytes in hex')
  const named = claims.keys.filter(({ kid }) => kid === 'HCLAkPub')
  if (named.length !== 1) throw new Malformed(`it names ${named.length} keys HCLAkPub, where one is expected`)
  const key = createPublicKey({ format: 'jwk', key: parseShape(rsaKey, named[0]) })
  const bits = key.asymmetricKeyDetails?.modulusLength ?? 0
  if (bits < 2048 || bits > 4096) throw new Malformed(`its attestation key has ${bits} bits, outside 2048 to 4096`)
  return { key, userData }
}
