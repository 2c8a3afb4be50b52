import { LRUCache } from 'lru-cache'
import { toHex } from './bytes.js'
import { CodedError } from './coded-error.js'
import { RefusalError, VerificationError } from './errors.js'
import { type Evidence, readEvidence } from './evidence.js'
import { parseModuleLog } from './module-log.js'
import { mergeOptions, readOptions, type Settings, type VerifyOptions } from './options.js'
import { checkPolicy } from './policy.js'
import { isCcel, parseCcel } from './tdx/ccel.js'
import { readCollateral } from './tdx/collateral.js'
import { checkBootLog, checkCommandLine, checkModuleLog } from './tdx/log-checks.js'
import { parseQuote, type TdReport } from './tdx/quote.js'
import { type QuoteContext, verifyQuote } from './tdx/verify-quote.js'
import type { Established, LogFacts, Verified } from './verified.js'

export type Verifier = {
  /** As `verifyEvidence`. Each option given here replaces the verifier's own. */
  verify(evidence: Uint8Array, options?: VerifyOptions): Promise<Verified>
}

/** Signatures that have been checked, keyed by the root and every byte they cover. Dates and verdicts are not kept. */
type Memory = Omit<QuoteContext, 'anchor'>

/**
 * Verifies a raw TDX quote, or the JSON reply of an enclave's challenge endpoint. Keeps nothing between calls.
 * Throws a `RefusalError` if the evidence is refused, and a plain `CodedError` if it could not be checked.
 *
 * @example
 * const result = await verifyEvidence(await readFile('quote.bin'), {
 *   collateral: await readFile('collateral.json'),
 *   workloadId: '0x952569f637f3f7e36cd8f5a7578ae4d03a1cb05ddaf33b35d3054464bb1c862e',
 * })
 * console.log(result.tcbStatus, result.reportData)
 */
export async function verifyEvidence(evidence: Uint8Array, options: VerifyOptions = {}): Promise<Verified> {
  const memory = { certificates: new Map(), collateral: new Map(), machines: new Map(), workloadIds: new Map() }
  return verify(evidence, readOptions(options), memory)
}

/**
 * A verifier that remembers the chains, collateral and attestation keys it has checked. Dates, revocation, policy and
 * the quote's own signature are checked every time.
 *
 * @example
 * const verifier = createVerifier({ collateral, workloadId })
 * for (const quote of quotes) await verifier.verify(quote)
 */
export function createVerifier(defaults: VerifyOptions = {}): Verifier {
  readOptions(defaults)
  const memory: Memory = {
    certificates: new LRUCache({ max: 1024 }),
    collateral: new LRUCache({ max: 64 }),
    machines: new LRUCache({ max: 1024 }),
    workloadIds: new LRUCache({ max: 1024 }),
  }
  return {
    verify: async (evidence, options = {}) => verify(evidence, readOptions(mergeOptions(defaults, options)), memory),
  }
}

function verify(bytes: Uint8Array, settings: Settings, memory: Memory): Verified {
  const established: Established = {}
  try {
    const evidence = readEvidence(bytes)
    const quote = parseQuote(evidence.quote)
    const collateral =
      settings.collateral ?? (evidence.collateral === undefined ? undefined : readCollateral(evidence.collateral))
    const context = { ...memory, anchor: settings.anchor }
    const { facts, tcbFindings } = verifyQuote(quote, collateral, settings.at, context, established)
    checkBinding(quote.report, settings.expected)
    const logFacts = checkLogs(quote.report, evidence, settings)
    Object.assign(established, logFacts)
    checkPolicy({ ...facts, ...logFacts }, tcbFindings, settings.policy)
    const pinned = settings.policy.workloadIds !== undefined
    return { ok: true, ...facts, pinned, ...(logFacts && { ...logFacts, modulesProven: pinned }) }
  } catch (error) {
    if (error instanceof RefusalError) error.established = established
    throw error
  }
}

function checkBinding({ reportData }: TdReport, expected: Settings['expected']): void {
  if (!expected || reportData.equals(expected.reportData)) return
  const meaning = {
    challenge: 'It answers another nonce, and may be a replay. Ask the enclave again.',
    statement: 'It was made for other data or another module.',
    flashtestation: 'It was made for another address or other extended data.',
    tls: 'It was made for another TLS connection, so something between you and the enclave is relaying it. Connect directly, or through a plain TCP proxy.',
  }[expected.kind]
  throw new VerificationError(
    'BINDING_MISMATCH',
    `The quote's report data is ${toHex(reportData)}; expected ${toHex(expected.reportData)}. ${meaning}`,
  )
}

/** Replays each log at hand. Options win over what came with the evidence. */
function checkLogs(report: TdReport, evidence: Evidence, settings: Settings): LogFacts | undefined {
  const { eventLog } = settings
  const ccel = eventLog instanceof Uint8Array && isCcel(eventLog) ? eventLog : undefined
  if (ccel && settings.bootLog) {
    throw new CodedError('OPTION_INVALID', 'Both eventLog and bootLog hold a CCEL. Pass it once.')
  }
  const moduleLog = (ccel ? undefined : eventLog) ?? evidence.eventLog
  const bootLog = ccel ?? settings.bootLog ?? evidence.bootLog
  const commandLine = settings.commandLine ?? evidence.commandLine

  if (bootLog) {
    const parsed = parseCcel(bootLog)
    checkBootLog(parsed, report)
    if (commandLine !== undefined) checkCommandLine(commandLine, parsed)
  } else if (commandLine !== undefined) {
    throw new VerificationError('EVENT_LOG_UNBOUND', 'A command line proves nothing without the boot log. Pass both.')
  }
  if (moduleLog === undefined) return undefined

  const { workload, log } = parseModuleLog(moduleLog)
  checkModuleLog(log.register, report.rtmr3, commandLine)
  const { type: _runtime, ...runtime } = workload.runtime
  const { type: _manifest, ...manifest } = workload.manifest
  const modules = workload.modules.map(({ name, hash, grants, settings }) => ({ name, hash, grants, settings }))
  return { runtime, manifest, modules, modulesProven: false }
}
