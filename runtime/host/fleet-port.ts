// All that the rest of the host knows of a fleet. The fleet's own code loads only if the manifest has one.
import type { Socket } from 'node:net'
import type { Admission } from '../../attestation/tls/client-checks.js'
import type { FleetStatus } from '../fleet/protocol.js'
import type { Inputs } from '../provisioning/inputs.js'

export const FLEET_LISTENER = 'fleet'
export const FLEET_PATH = '/v1/fleet'

export type Fleet = {
  readonly address: string
  readonly admission: Admission
  /** For operators: it takes their orders too, and passes on what is shared. */
  readonly inputs: Inputs
  accept(socket: Socket): void
  /** Starts to call the manifest's peers, and these. */
  seek(further: readonly string[]): void
  status(): FleetStatus
}
