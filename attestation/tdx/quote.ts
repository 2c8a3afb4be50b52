// Intel TDX DCAP Quoting Library API, appendices A.3 (version 4) and A.4 (version 5).
import { Cursor, type Fields, layout, sized, uintLE } from '../../base/binary.js'
import { toHex } from '../../base/bytes.js'
import { Malformed } from '../../base/malformed.js'
import { parseAs, VerificationError } from '../errors.js'
import type { TdxRegisters } from '../verified.js'

/** Real quotes take about 5 KB, and some clouds pad them to 8. */
const MAX_QUOTE_BYTES = 64 * 1024

const ECDSA_P256 = 2
const TEE_TDX = 0x81
const INTEL_QE_VENDOR = Buffer.from('939a7233f79c4ca9940a0db3957f0607', 'hex')
const CERTIFIED_BY = { pckChain: 5, qeReport: 6 } as const

const HEADER = layout({ version: 2, keyType: 2, teeType: 4, reserved: 4, qeVendor: 16, userData: 20 })

const TD_REPORT = layout({
  teetcbsvn: 16,
  mrseam: 48,
  mrsignerseam: 48,
  seamattributes: 8,
  tdattributes: 8,
  xfam: 8,
  mrtd: 48,
  mrconfigid: 48,
  mrowner: 48,
  mrownerconfig: 48,
  rtmr0: 48,
  rtmr1: 48,
  rtmr2: 48,
  rtmr3: 48,
  reportData: 64,
})

/** What body type 3 adds. */
const TD_REPORT_15 = layout({ teetcbsvn2: 16, mrservicetd: 48 })

export const QE_REPORT = layout({
  cpuSvn: 16,
  miscSelect: 4,
  reserved1: 28,
  attributes: 16,
  mrEnclave: 32,
  reserved2: 32,
  mrSigner: 32,
  reserved3: 96,
  isvProdId: 2,
  isvSvn: 2,
  reserved4: 60,
  reportData: 64,
})

export type TdReport = Fields<typeof TD_REPORT> & Partial<Fields<typeof TD_REPORT_15>>
export type QeReport = Fields<typeof QE_REPORT>

/** Why the attestation key deserves trust. It is the same in every quote from one machine. */
export type Certification = {
  /** x ‖ y */
  readonly attestationKey: Buffer
  readonly qeReport: Buffer
  readonly qeSignature: Buffer
  readonly authData: Buffer
  /** PEM: the PCK certificate, its CA, the root. */
  readonly pckChain: Buffer
}

export type Quote = {
  readonly version: number
  readonly bodyType: number
  readonly report: TdReport
  /** The header and the body, which `signature` covers. */
  readonly signed: Buffer
  readonly signature: Buffer
  readonly certification: Certification
  /** All of `certification` as it stands in the quote. */
  readonly certificationBytes: Buffer
  /** Without padding. */
  readonly length: number
}

/** Reads a quote's structure. Nothing in the result is verified. */
export function parseQuote(bytes: Uint8Array): Quote {
  return parseAs('QUOTE_MALFORMED', 'The quote', () => {
    if (bytes.length > MAX_QUOTE_BYTES) {
      throw new Malformed(`it has ${bytes.length} bytes, and the limit is ${MAX_QUOTE_BYTES}`)
    }
    // A copy, since parts of it are remembered and the caller may reuse its buffer.
    const own = Buffer.from(bytes)
    const cursor = new Cursor(own)
    const version = readHeader(cursor)
    const bodyType = version === 4 ? 2 : readBodyType(cursor)
    const report: TdReport = TD_REPORT.read(cursor, 'the TD report')
    if (bodyType === 3) Object.assign(report, TD_REPORT_15.read(cursor, 'the TD report'))
    const signed = own.subarray(0, cursor.offset)
    const proof = new Cursor(cursor.sized(4, 'the signature data'))
    const signature = proof.take(64, 'the signature')
    const certificationBytes = proof.take(proof.remaining, 'the certification data')
    const certification = readCertification(new Cursor(certificationBytes))
    return { version, bodyType, report, signed, signature, certification, certificationBytes, length: cursor.offset }
  })
}

function unsupported(finding: string): VerificationError {
  return new VerificationError('QUOTE_UNSUPPORTED', `${finding} Pass the raw bytes of an Intel TDX quote.`)
}

function readHeader(cursor: Cursor): number {
  const header = HEADER.read(cursor, 'the header')
  const version = header.version.readUInt16LE()
  const teeType = header.teeType.readUInt32LE()
  const keyType = header.keyType.readUInt16LE()
  if (version !== 4 && version !== 5) throw unsupported(`The quote's version is ${version}; it must be 4 or 5.`)
  if (teeType !== TEE_TDX) throw unsupported(`The TEE type is 0x${teeType.toString(16)}; TDX is 0x81, and SGX 0x0.`)
  if (keyType !== ECDSA_P256) throw unsupported(`The attestation key type is ${keyType}; it must be 2, ECDSA P-256.`)
  if (!header.qeVendor.equals(INTEL_QE_VENDOR)) {
    throw unsupported(`The quoting enclave's vendor is ${toHex(header.qeVendor)}; Intel is ${toHex(INTEL_QE_VENDOR)}.`)
  }
  return version
}

function readBodyType(cursor: Cursor): number {
  const type = cursor.uint(2, 'the body type')
  if (type !== 2 && type !== 3) throw unsupported(`The body type is ${type}; it must be 2 (TDX 1.0) or 3 (TDX 1.5).`)
  const size = cursor.uint(4, 'the body size')
  const expected = TD_REPORT.size + (type === 3 ? TD_REPORT_15.size : 0)
  if (size !== expected) throw new Malformed(`its body claims ${size} bytes, and type ${type} has ${expected}`)
  return type
}

function readCertification(outer: Cursor): Certification {
  const attestationKey = outer.take(64, 'the attestation key')
  const inner = new Cursor(readLastSection(outer, CERTIFIED_BY.qeReport, 'the QE report data'))
  return {
    attestationKey,
    qeReport: inner.take(QE_REPORT.size, 'the QE report'),
    qeSignature: inner.take(64, "the QE report's signature"),
    authData: inner.sized(2, 'the QE authentication data'),
    pckChain: readLastSection(inner, CERTIFIED_BY.pckChain, 'the PCK certificate chain'),
  }
}

/** Types and sizes here are not signed, so only one value of each is accepted. */
function readLastSection(cursor: Cursor, expected: number, what: string): Buffer {
  const type = cursor.uint(2, what)
  if (type !== expected) throw unsupported(`The certification data type is ${type}; it must be ${expected}, ${what}.`)
  const section = cursor.sized(4, what)
  cursor.end(what)
  return section
}

/** The inverse of `parseQuote`. Version 5 gets body type 3. */
export function writeQuote(
  version: 4 | 5,
  report: Partial<TdReport>,
  certification: Certification,
  sign: (signed: Buffer) => Buffer,
): Buffer {
  const header = HEADER.write({
    version: uintLE(2, version),
    keyType: uintLE(2, ECDSA_P256),
    teeType: uintLE(4, TEE_TDX),
    qeVendor: INTEL_QE_VENDOR,
  })
  const body = TD_REPORT.write(report)
  const signed = Buffer.concat(
    version === 4 ? [header, body] : [header, uintLE(2, 3), sized(4, body, TD_REPORT_15.write(report))],
  )
  const { attestationKey, qeReport, qeSignature, authData, pckChain } = certification
  const qe = sized(4, qeReport, qeSignature, sized(2, authData), uintLE(2, CERTIFIED_BY.pckChain), sized(4, pckChain))
  return Buffer.concat([signed, sized(4, sign(signed), attestationKey, uintLE(2, CERTIFIED_BY.qeReport), qe)])
}

export function registersOf(report: TdReport): TdxRegisters {
  const registers: Record<string, string> = {}
  for (const [name, value] of Object.entries(report)) if (name !== 'reportData') registers[name] = toHex(value)
  return registers as TdxRegisters
}

/** Bits of TDATTRIBUTES. */
export const ATTRIBUTE = { debug: 1n << 0n, septVeDisable: 1n << 28n } as const
