import type { EvidenceDocument } from '../../attestation/evidence.js'
import type { Hex } from '../../base/bytes.js'
import type { CodedError } from '../../base/coded-error.js'
import type { LogLevel } from '../module/index.js'
import type { Health } from './control/health.js'
import type { PlatformOptions } from './platform-options.js'
import type { LogDestination } from './telemetry/logger.js'

export type EnclaveOptions = PlatformOptions & {
  /**
   * The folder for the store and the simulator's root. Without it, a store that can outlast the enclave goes to
   * `.redoubt/<name>` beside the manifest, and anything else to a temporary folder.
   */
  readonly state?: string | undefined
  /** False runs modules unconfined, for development on macOS and Windows. It is measured, and refused on hardware. */
  readonly sandbox?: boolean | undefined
  /** On the platform `none`, the folder of secret files. `<state>/secrets` unless given. */
  readonly secrets?: string | undefined
  /** On the platform `none`, reloads when a file of settings changes. */
  readonly watch?: boolean | undefined
  /**
   * Where `redoubt parent` listens: `vsock:CID:PORT` or `unix:PATH`. Ports, outbound connections, the store and the
   * log then go through it. The start waits for it.
   */
  readonly parent?: string | undefined
  /** Further peers, as `host:port`. They are not measured, since it is their evidence that admits them. */
  readonly peers?: readonly string[] | undefined
  /** Where JSON log lines go. Standard error, or the parent, unless given. */
  readonly log?: LogDestination | undefined
  readonly logLevel?: LogLevel | undefined
  /** For tests: the modules' `clock` stands at this time, in Unix milliseconds, until `setTime` moves it. */
  readonly heldTime?: number | undefined
  /** Gives up a start that is still under way. It has no effect on a started enclave. */
  readonly signal?: AbortSignal | undefined
}

export type Enclave = {
  /** Null on the platform `none`. */
  readonly workloadId: Hex | null
  /** The file that holds the simulator's root certificate, or null without a simulator. */
  readonly trustRoot: string | null
  /** URLs by `control`, `<module>.<listener>` and, if the manifest has them, `metrics` and `fleet`. */
  readonly endpoints: { readonly control: string; readonly [listener: string]: string }
  /** A quote over `nonce`, with the event log and collateral: what the challenge endpoint answers. */
  evidence(nonce: Uint8Array | string): Promise<EvidenceDocument>
  health(): Health
  /** On the platform `none`, reads settings and secrets again. If that fails, the former settings stay. */
  reload(): Promise<void>
  /** Resolves once it has stopped: with the reason, unless `close` stopped it. */
  readonly stopped: Promise<CodedError | undefined>
  /** With `heldTime`, moves the modules' clock. Resolves once each has it. */
  setTime(time: number): Promise<void>
  /** Stops taking connections, lets open requests finish for up to 10 seconds, and ends every module. */
  close(): Promise<void>
}
