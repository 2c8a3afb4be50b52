// The simulator's stand-in for Intel: the same certificates in the same roles, under a root made on the spot.
import { randomBytes } from 'node:crypto'
import { uintLE } from '../../base/binary.js'
import { sha256 } from '../../base/bytes.js'
import { writePckExtension } from '../tdx/pck-extension.js'
import { type Certification, QE_REPORT, type QeReport } from '../tdx/quote.js'
import { SIMULATOR_ORGANIZATION } from '../tdx/root.js'
import { type CertificateRequest, type Identity, issueCertificate } from '../x509/issue.js'
import { type KeyPair, signP256 } from '../x509/p256.js'
import { toPem } from '../x509/pem.js'
import { rootIn } from './root.js'
import { DAY, svnOf, type TdxSimulatorOptions } from './scenario.js'

export type Authority = {
  readonly root: Identity
  readonly pckCa: Identity
  readonly pck: Identity
  readonly tcbSigner: Identity
}

export const MACHINE = { fmspc: Buffer.from('53494d000000', 'hex'), pceId: Buffer.alloc(2), pceSvn: 13 } as const

export const QUOTING_ENCLAVE = {
  mrSigner: sha256('redoubt/simulator/quoting-enclave'),
  attributes: Buffer.from('11000000000000000000000000000000', 'hex'),
  product: 2,
} as const

/** Sixteen SVNs, of which those left out are zero. */
export function components(...first: number[]): number[] {
  return Array.from({ length: 16 }, (_, index) => first[index] ?? 0)
}

export function createAuthority(options: TdxSimulatorOptions = {}): Authority {
  const issue = (role: string, request: Partial<CertificateRequest>, expired = false): Identity =>
    issueCertificate({
      commonName: `Simulated SGX ${role}`,
      organization: SIMULATOR_ORGANIZATION,
      from: Date.UTC(2020, 0),
      until: expired ? Date.now() - DAY : Date.now() + 3650 * DAY,
      ...request,
    })
  const root = rootIn(options.rootFile, () => issue('Root CA', { caDepth: 1 }))
  const pckCa = issue('PCK Platform CA', { issuer: root, caDepth: 0 })
  const facts = { ...MACHINE, sgxSvns: components(svnOf('platform', options)) }
  const extensions = [writePckExtension(facts, randomBytes(16))]
  return {
    root,
    pckCa,
    pck: issue('PCK Certificate', { issuer: pckCa, extensions }, options.expired === 'pck'),
    tcbSigner: issue('TCB Signing', { issuer: root }, options.expired === 'tcb-signer'),
  }
}

/** Has the PCK key vouch for a quoting enclave that holds `key`. */
export function certify({ root, pckCa, pck }: Authority, key: KeyPair, report: Partial<QeReport>): Certification {
  const attestationKey = key.publicKey.subarray(1)
  const authData = Buffer.from(Array.from({ length: 32 }, (_, index) => index))
  const qeReport = QE_REPORT.write({
    mrSigner: QUOTING_ENCLAVE.mrSigner,
    attributes: QUOTING_ENCLAVE.attributes,
    isvProdId: uintLE(2, QUOTING_ENCLAVE.product),
    reportData: Buffer.concat([sha256(attestationKey, authData)], 64),
    ...report,
  })
  const pckChain = Buffer.from(`${toPem(pck.der, pckCa.der, root.der)}\0`)
  return { attestationKey, qeReport, qeSignature: signP256(qeReport, pck, 'ieee-p1363'), authData, pckChain }
}
