import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs } from '../../base/back-off.js'
import { isZero, toHex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { Malformed } from '../../base/malformed.js'
import { serial } from '../../base/serial.js'
import { textOf } from '../../base/text.js'
import { MAX_INTERMEDIATES, withoutPadding, writeAzureDocument } from '../azure/evidence.js'
import { type HclReport, parseClaims, parseHclReport, reportDataOfClaims } from '../azure/hcl-report.js'
import { MODULE_LOG_PCR, moduleLogPcr, pcrDigestsOf } from '../azure/workload-id.js'
import { RefusalError } from '../errors.js'
import type { ModuleLog } from '../module-log.js'
import { type CollateralInput, readCollateral } from '../tdx/collateral.js'
import { parseCertificate } from '../x509/certificate.js'
import { decodePemBlock, splitPem } from '../x509/pem.js'
import { DEFAULT_QUOTE_SERVICE, fetchIntermediates, fetchTdQuote, issuerUrls } from './azure-services.js'
import type { Platform } from './platform.js'
import { checkReportData } from './platform.js'
import { extendPcr, quotePcrs, readNv, readPcrs, writeNv } from './tpm-commands.js'
import { type Exchange, withTpm } from './tpm-device.js'

/** Where the paravisor keeps things in its vTPM. */
export const HANDLE = { report: 0x01400001, userData: 0x01400002, certificate: 0x01c101d0, key: 0x81000003 } as const

const MAX_REPORT_POLL_MS = 250

export type AzureDeviceOptions = {
  /** The vTPM's device file. The default is /dev/tpmrm0. */
  readonly tpm?: string | undefined
  /** The URL that turns a TDREPORT into a TD quote. The default is the instance metadata service's. */
  readonly quoteService?: string | undefined
  /** PEM: the certificates above the attestation key's, lowest first. By default they are fetched. */
  readonly intermediates?: string | Uint8Array | undefined
  /** Intel's collateral for this machine, which is served to verifiers. */
  readonly collateral?: CollateralInput | undefined
  /** The limit for each quote or measurement. The default is 30 seconds. */
  readonly timeoutMs?: number | undefined
}

/**
 * The Azure TDX guest that this process runs in. Its evidence is Flashbots' generation 2 JSON document.
 *
 * @example
 * await startEnclave(manifest, { platform: await openAzureDevice({ collateral }) })
 */
export async function openAzureDevice(options: AzureDeviceOptions = {}): Promise<Platform> {
  const { tpm: path = '/dev/tpmrm0', quoteService = DEFAULT_QUOTE_SERVICE, timeoutMs = 30_000 } = options
  if (!/^https?:\/\//.test(quoteService) || !URL.canParse(quoteService)) {
    throw new CodedError('OPTION_INVALID', `The quote service is "${quoteService}"; it must be an http or https URL.`)
  }
  const collateral = options.collateral === undefined ? {} : { collateral: readCollateral(options.collateral) }
  const readCertificates = certificateReader(options.intermediates)
  const inTurn = oneAtATime(path, timeoutMs)
  await inTurn('Opening the vTPM', async (tpm, signal) => {
    await readReport(tpm)
    await readCertificates(tpm, signal)
  })
  return {
    name: 'azure-tdx',
    simulated: false,
    measure: (log) => inTurn('Measuring the workload', (tpm) => measure(tpm, log)),
    async quote(reportData) {
      checkReportData(reportData)
      const userData = Buffer.from(reportData)
      return inTurn('Getting a quote', async (tpm, signal) => {
        const report = await reportOver(tpm, userData, signal)
        return writeAzureDocument({
          hclReport: report.bytes,
          quote: await fetchTdQuote(quoteService, report, signal),
          tpmQuote: await quotePcrs(tpm, HANDLE.key, userData.subarray(0, 32)),
          certificates: await readCertificates(tpm, signal),
        })
      })
    },
    endorsements: () => ({ ...collateral }),
  }
}

type Operation<T> = (tpm: Exchange, signal: AbortSignal) => Promise<T>

/** There is one slot for user data, so operations take turns. A caller is released at its deadline in any case. */
function oneAtATime(path: string, timeoutMs: number): <T>(what: string, operation: Operation<T>) => Promise<T> {
  const inTurn = serial()
  return (what, operation) =>
    new Promise((resolve, reject) => {
      const deadline = new AbortController()
      const timer = setTimeout(() => {
        const message = `${what} took more than the limit of ${timeoutMs} ms. Check that the quote service answers, and that no other program writes the vTPM's user data.`
        reject(new CodedError('DEVICE_TIMEOUT', message))
        deadline.abort()
      }, timeoutMs)
      void inTurn(() => withTpm(path, deadline.signal, (tpm) => operation(tpm, deadline.signal)))
        .then(resolve, (error) => reject(deviceError(what, path, error)))
        .finally(() => clearTimeout(timer))
    })
}

function deviceError(what: string, path: string, error: unknown): CodedError {
  const code = codeOf(error) ?? ''
  if (code === 'ENOENT') return absent(`${path} does not exist`)
  if (error instanceof RefusalError) return new CodedError('DEVICE_ABSENT', error.message)
  if (error instanceof CodedError && !(error instanceof Malformed)) return error
  const advice = ['EACCES', 'EPERM'].includes(code) ? 'Run the host as root.' : `Check that ${path} is Azure's vTPM.`
  return new CodedError('DEVICE_FAILED', `${what} failed: ${messageOf(error)}. ${advice}`, { cause: error })
}

function absent(finding: string): CodedError {
  return new CodedError(
    'DEVICE_ABSENT',
    `There is no Azure vTPM: ${finding}. It needs an Azure confidential machine with Intel TDX. To run without hardware, pass --platform sim-tdx.`,
  )
}

async function readReport(tpm: Exchange): Promise<HclReport & { bytes: Buffer }> {
  const bytes = await readNv(tpm, HANDLE.report)
  if (!bytes) throw absent(`the TPM has no HCL report at NV index 0x${HANDLE.report.toString(16)}`)
  return { ...parseHclReport(bytes), bytes }
}

/**
 * The paravisor renews its report when a read starts, but limits how often. Another program's read can renew it
 * between the pieces of ours, which shows as claims that the TDREPORT does not vouch for.
 */
async function reportOver(tpm: Exchange, userData: Buffer, signal: AbortSignal): ReturnType<typeof readReport> {
  for (let attempt = 0; ; attempt++) {
    // Another program may have put its own data there in the meantime.
    if (!(await readNv(tpm, HANDLE.userData))?.equals(userData)) await writeNv(tpm, HANDLE.userData, userData)
    const report = await readReport(tpm)
    const whole = report.reportData.equals(reportDataOfClaims(report.claims))
    if (whole && parseClaims(report.claims).userData.equals(userData)) return report
    await sleep(backOffMs(attempt + 1, { firstMs: 10, longestMs: MAX_REPORT_POLL_MS }), undefined, { signal })
  }
}

/** The paravisor renews the certificate while the machine runs, so it is read each time. Its issuers are kept. */
function certificateReader(option: AzureDeviceOptions['intermediates']): Operation<Buffer[]> {
  const given = option === undefined ? undefined : readIntermediates(option)
  let fetched: { issuer: Buffer; intermediates: Buffer[] } | undefined
  return async (tpm, signal) => {
    const stored = await readNv(tpm, HANDLE.certificate)
    if (!stored || isZero(stored)) return []
    const der = withoutPadding(stored)
    if (given) return [der, ...given]
    const leaf = parseCertificate(der)
    // Older certificates name no address, and verifiers know their issuer.
    if (issuerUrls(leaf).length === 0) return [der]
    if (!fetched?.issuer.equals(leaf.issuer)) {
      fetched = { issuer: leaf.issuer, intermediates: await fetchIntermediates(leaf, signal) }
    }
    return [der, ...fetched.intermediates]
  }
}

function readIntermediates(pem: string | Uint8Array): Buffer[] {
  try {
    const certificates = splitPem(textOf(pem, 'it').trim()).map(decodePemBlock)
    if (certificates.length > MAX_INTERMEDIATES) throw new Malformed(`there are over ${MAX_INTERMEDIATES}`)
    for (const der of certificates) parseCertificate(der)
    return certificates
  } catch (error) {
    throw new CodedError(
      'OPTION_INVALID',
      `The intermediates cannot be read: ${messageOf(error)}. Pass PEM certificates, lowest first.`,
    )
  }
}

async function measure(tpm: Exchange, { digests }: ModuleLog): Promise<void> {
  const expected = moduleLogPcr(digests)
  const read = async (): Promise<Buffer> => Buffer.concat(await readPcrs(tpm, [MODULE_LOG_PCR]))
  // A PCR that is not zero is right only if the host has restarted, and the machine has not.
  if (isZero(await read())) for (const digest of pcrDigestsOf(digests)) await extendPcr(tpm, MODULE_LOG_PCR, digest)
  const found = await read()
  if (found.equals(expected)) return
  throw new CodedError(
    'MEASUREMENT_CONFLICT',
    `PCR ${MODULE_LOG_PCR} holds ${toHex(found)}, and this workload measures as ${toHex(expected)}. Something else was measured there, and a PCR cannot be reset. Restart the virtual machine, with an image that leaves PCR ${MODULE_LOG_PCR} alone.`,
  )
}
