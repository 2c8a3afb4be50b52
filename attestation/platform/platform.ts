import { CodedError } from '../../base/coded-error.js'
import type { ModuleLog } from '../module-log.js'
import type { TdxCollateral } from '../tdx/collateral.js'

export type Endorsements = {
  readonly collateral?: TdxCollateral
  /** With `commandLine`, present only where the command line stands for the module log. */
  readonly bootLog?: Uint8Array
  readonly commandLine?: string
}

/** All that the host needs from the hardware. */
export interface Platform {
  readonly name: 'tdx' | 'sim-tdx' | 'nitro' | 'sim-nitro' | 'azure-tdx'
  readonly simulated: boolean
  /** The simulator's root, in PEM. */
  readonly trustRoot?: string
  /** Extends the log into the platform's register, or checks that the measured command line names it. Or refuses. */
  measure(log: ModuleLog): Promise<void>
  /** Evidence over 64 bytes, in the platform's own format. */
  quote(reportData: Uint8Array): Promise<Uint8Array>
  /** What a verifier needs besides the quote and the module log. */
  endorsements(): Endorsements
}

export function checkReportData({ length }: Uint8Array): void {
  if (length !== 64) throw new CodedError('BINDING_INVALID', `Report data has ${length} bytes; it must have 64.`)
}
