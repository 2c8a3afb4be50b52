/** What is special about a simulated machine. By default it is healthy. */
export type TdxSimulatorOptions = {
  /** Keeps the root and its private key, and is made if it is missing. Simulators that share it can form a fleet. */
  readonly rootFile?: string | undefined
  /** The quote format. The default is 4. */
  readonly version?: 4 | 5
  readonly debug?: boolean
  /** The default is true. */
  readonly septVeDisable?: boolean
  /** Binds a service TD. Implies version 5. */
  readonly serviceTd?: boolean
  /** The part that is behind. `true` means the platform. */
  readonly outOfDate?: boolean | 'platform' | 'module' | 'qe'
  /** The enclave was launched on an old TDX module, which the host has since updated. Implies version 5. */
  readonly relaunch?: boolean
  readonly configurationNeeded?: boolean
  /** A certificate on a CRL, or a part at a Revoked level. */
  readonly revoked?: 'pck' | 'pck-ca' | 'tcb-signer' | 'platform' | 'module' | 'qe'
  /** What has expired. `true` means the TCB info. */
  readonly expired?: boolean | 'pck' | 'tcb-signer' | 'root-crl' | 'pck-crl' | 'tcb-info' | 'qe-identity'
  /** How long each quote takes. */
  readonly quoteDelayMs?: number
  /** False gives a kernel that cannot extend RTMR3, so that the command line must name the module log. */
  readonly rtmrExtension?: boolean
  /** The kernel command line. Without RTMR extension, the default names the first log that is measured. */
  readonly commandLine?: string
}

/** Each part of the simulated machine has three TCB levels, at these SVNs. */
export const SVN = { upToDate: 6, outOfDate: 4, revoked: 2 } as const

export function svnOf(part: 'platform' | 'module' | 'qe', options: TdxSimulatorOptions): number {
  if (options.revoked === part) return SVN.revoked
  const behind = options.outOfDate === true ? 'platform' : options.outOfDate
  return behind === part || (part === 'module' && options.relaunch) ? SVN.outOfDate : SVN.upToDate
}

export const HOUR = 3_600_000
export const DAY = 24 * HOUR
