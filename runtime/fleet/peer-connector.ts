// Makes and takes connections between peers: the attested handshake, and the hello that follows it.
import { randomBytes } from 'node:crypto'
import type { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'
import type { Attester } from '../../attestation/attester.js'
import { connectAttested } from '../../attestation/tls/client.js'
import type { Admission } from '../../attestation/tls/client-checks.js'
import { readFrame, writeFrames } from '../../attestation/tls/frames.js'
import { peerOf, setPeer } from '../../attestation/tls/peer.js'
import type { Verified } from '../../attestation/verified.js'
import { createVerifier, type Verifier } from '../../attestation/verifier.js'
import { type HostAndPort, parseAddress } from '../../base/address.js'
import { type Hex, toHex } from '../../base/bytes.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import type { Boot } from '../host/boot.js'
import { FLEET_LISTENER } from '../host/fleet-port.js'
import { clientChecks } from '../host/network/client-rules.js'
import type { FleetSettings } from '../host/plan.js'
import type { Opened } from './link.js'
import type { PeerTrust } from './peer-trust.js'
import { FLEET_FORMAT, FLEET_LIMITS, helloSchema } from './protocol.js'

export type Self = { readonly settings: FleetSettings; readonly workloadId: Hex; readonly attester: Attester }

export class PeerConnector {
  readonly id = toHex(randomBytes(16))
  /** For the listener. */
  readonly admission: Admission
  readonly #boot: Boot
  readonly #self: Self
  readonly #trust: PeerTrust
  readonly #verifier: Verifier

  constructor(boot: Boot, self: Self, trust: PeerTrust) {
    const clients = {
      ...clientChecks(self.settings.rules),
      workloadId: self.workloadId,
      // Only a simulator has one, and it trusts those that share its root.
      trustRoot: boot.platform?.trustRoot,
      allowNoSandbox: !boot.plan.workload.runtime.sandbox,
    }
    this.admission = { clients, clientWorkloads: () => this.#trust.workloads }
    this.#boot = boot
    this.#self = self
    this.#trust = trust
    this.#verifier = createVerifier(clients)
  }

  async dial(address: string, signal: AbortSignal, module?: string): Promise<Opened> {
    const { socket, type, attestation } = await connectAttested(address, {
      listener: FLEET_LISTENER,
      attester: this.#self.attester,
      verifier: this.#verifier,
      workloadId: this.#trust.workloads,
      timeoutMs: FLEET_LIMITS.openingMs,
      connect: () => this.#boot.transportFor(address).connect(parseAddress(address) as HostAndPort, signal),
    }).catch((error: CodedError) => {
      if (error.code !== 'CLIENT_REFUSED' || codeOf(error.cause) !== 'WORKLOAD_MISMATCH') throw error
      const advice = `Its operators can run: redoubt fleet approve --to ${this.#self.workloadId}`
      throw new CodedError(error.code, `${address} has not approved this workload. ${advice}`, { cause: error.cause })
    })
    setPeer(socket, { protocol: 'post-handshake', http2: false, client: { type, attestation } })
    const { id } = await this.#greet(socket, module)
    return { socket, id, attestation, address }
  }

  /** `socket` has passed the listener's admission. */
  async accept(socket: Socket): Promise<Opened & { readonly module?: string | undefined }> {
    const attestation = peerOf(socket)?.client?.attestation as Verified
    return { ...(await this.#greet(socket as TLSSocket)), socket, attestation, address: undefined }
  }

  async #greet(socket: TLSSocket, module?: string): Promise<{ id: Hex; module?: string | undefined }> {
    const timer = setTimeout(() => socket.destroy(), FLEET_LIMITS.openingMs)
    try {
      await writeFrames(socket, Buffer.from(JSON.stringify({ format: FLEET_FORMAT, id: this.id, module })))
      const hello: unknown = JSON.parse(String(await readFrame(socket, FLEET_LIMITS.helloBytes)))
      const { data } = helloSchema.safeParse(hello)
      if (data) return data
      throw new CodedError(
        'PEER_PROTOCOL',
        `The peer speaks format ${fieldOf(hello, 'format')}; this release speaks ${FLEET_FORMAT}.`,
      )
    } catch (error) {
      socket.destroy()
      throw error
    } finally {
      clearTimeout(timer)
    }
  }
}
