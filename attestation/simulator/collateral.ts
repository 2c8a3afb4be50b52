import type { TdxCollateral } from '../tdx/collateral.js'
import { type Identity, issueCrl, type Period } from '../x509/issue.js'
import { signP256 } from '../x509/p256.js'
import { toPem } from '../x509/pem.js'
import { type Authority, components, MACHINE, QUOTING_ENCLAVE } from './authority.js'
import { DAY, SVN, type TdxSimulatorOptions } from './scenario.js'

const upperHex = (bytes: Buffer): string => bytes.toString('hex').toUpperCase()
const timestamp = (time: number): string => new Date(time).toISOString().replace(/\.\d+/, '')

function levels(part: string, tcb: (svn: number) => object, best = 'UpToDate'): object[] {
  const advisoryIDs = [`SIMULATED-SA-${part}`]
  return [
    { tcb: tcb(SVN.upToDate), tcbDate: '2025-01-01T00:00:00Z', tcbStatus: best },
    { tcb: tcb(SVN.outOfDate), tcbDate: '2024-01-01T00:00:00Z', tcbStatus: 'OutOfDate', advisoryIDs },
    { tcb: tcb(SVN.revoked), tcbDate: '2023-01-01T00:00:00Z', tcbStatus: 'Revoked', advisoryIDs },
  ]
}

function issued({ from, until }: Period): object {
  return { issueDate: timestamp(from), nextUpdate: timestamp(until), tcbEvaluationDataNumber: 1 }
}

function tcbInfo(period: Period, { configurationNeeded }: TdxSimulatorOptions): object {
  const module = { mrsigner: '00'.repeat(48), attributes: '00'.repeat(8), attributesMask: 'FF'.repeat(8) }
  const list = (...first: number[]): object[] => components(...first).map((svn) => ({ svn }))
  const platform = (svn: number): object => ({
    sgxtcbcomponents: list(svn),
    pcesvn: MACHINE.pceSvn,
    tdxtcbcomponents: list(svn, 0, svn),
  })
  return {
    id: 'TDX',
    version: 3,
    ...issued(period),
    fmspc: upperHex(MACHINE.fmspc),
    pceId: upperHex(MACHINE.pceId),
    tcbType: 0,
    tdxModule: module,
    tdxModuleIdentities: [{ id: 'TDX_01', ...module, tcbLevels: levels('MODULE', (isvsvn) => ({ isvsvn })) }],
    tcbLevels: levels('PLATFORM', platform, configurationNeeded ? 'ConfigurationNeeded' : 'UpToDate'),
  }
}

function qeIdentity(period: Period): object {
  return {
    id: 'TD_QE',
    version: 2,
    ...issued(period),
    miscselect: '00000000',
    miscselectMask: 'FFFFFFFF',
    attributes: upperHex(QUOTING_ENCLAVE.attributes),
    attributesMask: 'FBFFFFFFFFFFFFFF0000000000000000',
    mrsigner: upperHex(QUOTING_ENCLAVE.mrSigner),
    isvprodid: QUOTING_ENCLAVE.product,
    tcbLevels: levels('QE', (isvsvn) => ({ isvsvn })),
  }
}

export function signDocument(text: string, signer: Identity): string {
  return signP256(Buffer.from(text), signer, 'ieee-p1363').toString('hex')
}

/** Collateral that lasts 30 days, as Intel's does. It starts a day early, for verifiers whose clocks are behind. */
export function issueCollateral(authority: Authority, options: TdxSimulatorOptions, now: number): TdxCollateral {
  const { root, pckCa, pck, tcbSigner } = authority
  const expired = options.expired === true ? 'tcb-info' : options.expired
  const period = (what: typeof expired): Period =>
    what === expired ? { from: now - 31 * DAY, until: now - DAY } : { from: now - DAY, until: now + 30 * DAY }
  const ifRevoked = (what: typeof options.revoked, identity: Identity): Identity[] =>
    options.revoked === what ? [identity] : []
  const underRoot = [...ifRevoked('pck-ca', pckCa), ...ifRevoked('tcb-signer', tcbSigner)]
  const tcb = JSON.stringify(tcbInfo(period('tcb-info'), options))
  const qe = JSON.stringify(qeIdentity(period('qe-identity')))
  return {
    pck_crl_issuer_chain: toPem(pckCa.der, root.der),
    root_ca_crl: issueCrl(root, period('root-crl'), underRoot).toString('hex'),
    pck_crl: issueCrl(pckCa, period('pck-crl'), ifRevoked('pck', pck)).toString('hex'),
    tcb_info_issuer_chain: toPem(tcbSigner.der, root.der),
    tcb_info: tcb,
    tcb_info_signature: signDocument(tcb, tcbSigner),
    qe_identity_issuer_chain: toPem(tcbSigner.der, root.der),
    qe_identity: qe,
    qe_identity_signature: signDocument(qe, tcbSigner),
  }
}
