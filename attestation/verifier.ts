import { LRUCache } from 'lru-cache'
import { verifyAzure } from './azure/verify-evidence.js'
import { checkBinding } from './binding-checks.js'
import { expiryOf, findCollateral, type SourceContext } from './collateral/source.js'
import { RefusalError } from './errors.js'
import { checkLogs } from './event-logs/check-logs.js'
import { type Evidence, type EvidenceInput, readEvidence } from './evidence.js'
import type { Workload } from './module-events.js'
import { verifyNitro } from './nitro/verify-document.js'
import { mergeOptions, readOptions, type Settings, type VerifyOptions } from './options.js'
import { checkPolicy } from './policy/check.js'
import { readPolicy } from './policy/read.js'
import { completeCollateral, readCollateral, type TdxCollateral } from './tdx/collateral.js'
import { checkMachine } from './tdx/machine-checks.js'
import { parseQuote, type Quote } from './tdx/quote.js'
import { INTEL_ROOT } from './tdx/root.js'
import { type QuoteContext, verifyQuote } from './tdx/verify-quote.js'
import type { Established, Facts, LogFacts, Verified } from './verified.js'

export type Verifier = {
  /** As `verifyEvidence`. Each option given here replaces the verifier's own. */
  verify(evidence: EvidenceInput, options?: VerifyOptions): Promise<Verified>
}

/** Signatures that have been checked, keyed by the root and every byte they cover. Dates and verdicts are not kept. */
type Memory = Omit<QuoteContext & SourceContext, 'anchor'>

/**
 * Verifies evidence from TDX, Nitro or Azure, in any usual encoding, or the reply of an enclave's challenge endpoint.
 * Collateral that is needed and not at hand is fetched, unless `offline`. Keeps nothing between calls.
 * Throws a `RefusalError` if the evidence is refused, and a plain `CodedError` if it could not be checked.
 *
 * @example
 * const result = await verifyEvidence(await readFile('quote.bin'), {
 *   collateral: await readFile('collateral.json'),
 *   workloadId: '0x952569f637f3f7e36cd8f5a7578ae4d03a1cb05ddaf33b35d3054464bb1c862e',
 * })
 * console.log(result.tcbStatus, result.reportData)
 */
export async function verifyEvidence(evidence: EvidenceInput, options: VerifyOptions = {}): Promise<Verified> {
  const memory = {
    certificates: new Map(),
    collateral: new Map(),
    machines: new Map(),
    workloadIds: new Map(),
    fetched: new Map(),
  }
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
export function createVerifier(given: VerifyOptions = {}): Verifier {
  const defaults = { ...given, policy: given.policy === undefined ? undefined : readPolicy(given.policy) }
  readOptions(defaults)
  const memory: Memory = {
    certificates: new LRUCache({ max: 1024 }),
    collateral: new LRUCache({ max: 64 }),
    machines: new LRUCache({ max: 1024 }),
    workloadIds: new LRUCache({ max: 1024 }),
    fetched: new LRUCache({ max: 64 }),
  }
  return {
    verify: async (evidence, options = {}) => verify(evidence, readOptions(mergeOptions(defaults, options)), memory),
  }
}

async function verify(input: EvidenceInput, settings: Settings, memory: Memory): Promise<Verified> {
  const established: Established = {}
  try {
    const evidence = readEvidence(input)
    const { facts, tcbFindings } = await checkSignatures(evidence, settings, memory, established)
    const { at, expected, workloadIds, policy } = settings
    checkBinding(evidence, facts, expected)
    const { workload, replayed } = checkLogs(
      {
        moduleLog: evidence.moduleLog,
        bootLog: settings.bootLog ?? evidence.bootLog,
        commandLine: settings.commandLine ?? evidence.commandLine,
        eventLog: settings.eventLog ?? evidence.eventLog,
        expectedLog: settings.expectedLog,
      },
      facts,
    )
    const logFacts = workload && logFactsOf(workload)
    const fresh = expected !== undefined && expected.kind !== 'statement' && expected.kind !== 'flashtestation'
    Object.assign(established, logFacts, { fresh, replayed })
    const { pinned, bootPinned, measurementId } = checkPolicy({ ...facts, ...logFacts }, policy, {
      at,
      fresh,
      tcbFindings,
      workloadIds,
    })
    return {
      ok: true,
      ...facts,
      fresh,
      replayed,
      pinned,
      ...(measurementId !== undefined && { measurementId }),
      ...(logFacts && { ...logFacts, modulesProven: bootPinned }),
    }
  } catch (error) {
    if (error instanceof RefusalError) error.established = established
    throw error
  }
}

/** The platform's own procedure, up to its vendor's root. */
async function checkSignatures(
  evidence: Evidence,
  settings: Settings,
  memory: Memory,
  established: Established,
): Promise<{ facts: Facts; tcbFindings: readonly string[] }> {
  const { at, trustRoot } = settings
  const context = { ...memory, trustRoot, anchor: trustRoot ?? INTEL_ROOT }
  if (evidence.platform === 'nitro')
    return { facts: verifyNitro(evidence.document, at, context, established), tcbFindings: [] }
  const quote = parseQuote(evidence.quote)
  const collateral = await chooseCollateral(quote, evidence.collateral, settings, context)
  if (evidence.platform === 'tdx') return verifyQuote(quote, collateral, at, context, established)
  return verifyAzure(evidence.azure, collateral, at, context, established)
}

/** The caller's own comes first, then that of a service which the caller named, then the enclave's, then Intel's. */
async function chooseCollateral(
  quote: Quote,
  attached: unknown,
  settings: Settings,
  context: SourceContext,
): Promise<TdxCollateral> {
  const { collateral, sources, at } = settings
  if (collateral) return completeCollateral(collateral, quote)
  if (attached !== undefined && !settings.prefersService) {
    const own = readCollateral(attached)
    // The quote's chain comes first, so that evidence under another root is refused as that.
    checkMachine(quote, context)
    if (!sources.service || at <= expiryOf(own, context)) return own
  }
  return findCollateral(quote, at, sources, context)
}

function logFactsOf(workload: Workload): LogFacts {
  const { type: _runtime, ...runtime } = workload.runtime
  const { type: _manifest, ...manifest } = workload.manifest
  const modules = workload.modules.map(({ name, hash, grants, settings }) => ({ name, hash, grants, settings }))
  return { runtime, manifest, modules, modulesProven: false }
}
