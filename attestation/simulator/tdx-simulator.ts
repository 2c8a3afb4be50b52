import { setTimeout as sleep } from 'node:timers/promises'
import { uintLE } from '../../base/binary.js'
import { type Hex, sha384 } from '../../base/bytes.js'
import { writeCcel } from '../event-logs/ccel.js'
import { commandLineDigest, logParameter } from '../event-logs/tdx-log-checks.js'
import type { ModuleLog } from '../module-log.js'
import { type Guest, measureInto } from '../platform/measure.js'
import type { Endorsements, Platform } from '../platform/platform.js'
import { checkReportData } from '../platform/platform.js'
import { extend, REGISTER_BYTES, replay } from '../register.js'
import { ATTRIBUTE, type TdReport, writeQuote } from '../tdx/quote.js'
import { hashRegisters, workloadPreimage } from '../tdx/workload-id.js'
import { generateKeyPair, signP256 } from '../x509/p256.js'
import { toPem } from '../x509/pem.js'
import { type Authority, certify, components, createAuthority } from './authority.js'
import { issueCollateral } from './collateral.js'
import { HOUR, SVN, svnOf, type TdxSimulatorOptions } from './scenario.js'

export type { TdxSimulatorOptions }

const COMMAND_LINE = 'console=ttyS0'
const fixed = (name: string): Buffer => sha384(`redoubt/simulator/${name}`)

function bootDigests(commandLine: string): [Buffer[], Buffer[], Buffer[]] {
  return [[fixed('configuration')], [fixed('kernel')], [commandLineDigest(commandLine), fixed('initrd')]]
}

/** The TD report just after boot. It is the same on every machine, so that workload IDs can be predicted. */
export function bootReport(options: TdxSimulatorOptions, commandLine = COMMAND_LINE): Required<TdReport> {
  const tdattributes = Buffer.alloc(8)
  const septVeDisable = options.septVeDisable === false ? 0n : ATTRIBUTE.septVeDisable
  tdattributes.writeBigUInt64LE(septVeDisable | (options.debug ? ATTRIBUTE.debug : 0n))
  const teeSvns = (module: number): Buffer => Buffer.from(components(module, 1, svnOf('platform', options)))
  const [rtmr0, rtmr1, rtmr2] = bootDigests(commandLine)
  const zero = Buffer.alloc(REGISTER_BYTES)
  return {
    teetcbsvn: teeSvns(svnOf('module', options)),
    teetcbsvn2: teeSvns(options.relaunch ? SVN.upToDate : svnOf('module', options)),
    mrseam: fixed('tdx-module'),
    mrsignerseam: zero,
    seamattributes: Buffer.alloc(8),
    tdattributes,
    xfam: Buffer.from('e702060000000000', 'hex'),
    mrtd: fixed('firmware'),
    mrconfigid: zero,
    mrowner: zero,
    mrownerconfig: zero,
    rtmr0: replay(rtmr0),
    rtmr1: replay(rtmr1),
    rtmr2: replay(rtmr2),
    rtmr3: zero,
    reportData: Buffer.alloc(64),
    mrservicetd: options.serviceTd ? fixed('service-td') : zero,
  }
}

function commandLineFor(log: ModuleLog, { commandLine, rtmrExtension = true }: TdxSimulatorOptions): string {
  return commandLine ?? (rtmrExtension ? COMMAND_LINE : `${COMMAND_LINE} ${logParameter(log.register)}`)
}

/** The workload ID that a simulator with these options has once it has measured `log`. */
export function simulatedWorkloadId(log: ModuleLog, options: TdxSimulatorOptions = {}): Hex {
  const report = bootReport(options, commandLineFor(log, options))
  if (options.rtmrExtension !== false) report.rtmr3 = log.register
  return hashRegisters(workloadPreimage(report))
}

/**
 * A TDX machine in software. It signs real-format quotes and collateral under a root of its own, so they verify only
 * when that root is passed in. It protects nothing.
 *
 * @example
 * const simulator = createTdxSimulator({ outOfDate: 'module' })
 * const quote = await simulator.quote(new Uint8Array(64))
 * await verifyEvidence(quote, { ...simulator.endorsements(), trustRoot: simulator.trustRoot, allowTcb: ['OutOfDate'] })
 */
export function createTdxSimulator(options: TdxSimulatorOptions = {}): Platform & { readonly trustRoot: string } {
  return simulateUnder(createAuthority(options), options)
}

export function simulateUnder(
  authority: Authority,
  options: TdxSimulatorOptions,
): Platform & { readonly trustRoot: string } {
  const version = options.relaunch || options.serviceTd ? 5 : (options.version ?? 4)
  const key = generateKeyPair()
  const certification = certify(authority, key, { isvSvn: uintLE(2, svnOf('qe', options)) })
  let report = bootReport(options, options.commandLine)
  let guest: Guest | undefined
  let boot: Endorsements = {}
  let issuedAt = Date.now()
  let collateral = issueCollateral(authority, options, issuedAt)

  function bootWith(commandLine: string): Guest {
    report = bootReport(options, commandLine)
    return {
      readRtmr3: async () => report.rtmr3,
      async extendRtmr3(digest) {
        if (options.rtmrExtension === false) return false
        report.rtmr3 = extend(report.rtmr3, digest)
        return true
      },
      readCommandLine: async () => commandLine,
      readBoot: async () => ({ ccel: writeCcel(bootDigests(commandLine)), rtmrs: report }),
    }
  }

  return {
    name: 'sim-tdx',
    simulated: true,
    trustRoot: toPem(authority.root.der),
    async measure(log) {
      guest ??= bootWith(commandLineFor(log, options))
      boot = await measureInto(guest, log)
    },
    async quote(reportData) {
      checkReportData(reportData)
      const body = { ...report, reportData: Buffer.from(reportData) }
      if (options.quoteDelayMs) await sleep(options.quoteDelayMs)
      return writeQuote(version, body, certification, (signed) => signP256(signed, key, 'ieee-p1363'))
    },
    endorsements() {
      if (Math.abs(Date.now() - issuedAt) > HOUR) {
        issuedAt = Date.now()
        collateral = issueCollateral(authority, options, issuedAt)
      }
      return { collateral: { ...collateral }, ...boot }
    },
  }
}
