// Format 1 of what peers say to each other, and operators to a fleet. docs/fleet.md describes it.
import * as z from 'zod'
import type { Hex } from '../../base/bytes.js'
import { hexSchema } from '../../base/hex-schema.js'

export const FLEET_FORMAT = 1
/** Orders are provisioned under these names, so they are signed and cannot be replayed. */
export const ORDERS = { approve: 'fleet:approve', move: 'fleet:move' } as const

export const FLEET_LIMITS = {
  addresses: 256,
  helloBytes: 1024,
  /** For a handshake, and then for the answer to a hello. */
  openingMs: 10_000,
  /** A peer that answers no ping for this long has gone. */
  silenceMs: 5000,
  storeKeys: 4096,
  /** Workloads that one operator may approve. */
  approvals: 256,
  moveMs: 120_000,
} as const

/** Made at each boot. */
const enclaveId = hexSchema(16)
const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array, 'must be bytes')
const nothing = z.unknown()

/** The first frame each way. With `module`, the rest of the connection is that module's. */
export const helloSchema = z.object({ format: z.literal(FLEET_FORMAT), id: enclaveId, module: z.string().optional() })
export const approvalSchema = z.object({ to: hexSchema(32), signature: hexSchema(65) })
export const moveSchema = z.object({ module: z.string().max(64), to: enclaveId })

/** On a link, each side serves all of these. */
export const PEER_SERVICES = {
  /** Gives the modules that would take a connection now. */
  ping: { port: 1, request: nothing, reply: z.array(z.string()) },
  approval: { port: 2, request: approvalSchema, reply: nothing },
  storeKeys: { port: 3, request: z.array(hexSchema(32)).max(FLEET_LIMITS.storeKeys), reply: nothing },
  secret: { port: 4, request: z.object({ name: z.string(), value: bytes, version: z.number() }), reply: nothing },
  movePart: {
    port: 5,
    request: z.object({ move: z.string(), entries: z.array(z.tuple([z.string(), bytes])) }),
    reply: nothing,
  },
  moveEnd: {
    port: 6,
    request: z.object({ move: z.string(), module: z.string(), secrets: z.array(z.tuple([z.string(), bytes])) }),
    reply: nothing,
  },
}

export const statusSchema = z.object({
  id: enclaveId,
  workloadId: hexSchema(32),
  peers: z.array(z.object({ id: enclaveId, workloadId: hexSchema(32) })),
  upgrades: z.array(z.object({ to: hexSchema(32), operators: z.array(hexSchema(20)), approved: z.boolean() })),
})

export type Approval = z.output<typeof approvalSchema>

/** One enclave's view of its fleet. An `id` lasts for one boot. */
export type FleetStatus = {
  readonly id: Hex
  readonly workloadId: Hex
  readonly peers: readonly { readonly id: Hex; readonly workloadId: Hex }[]
  readonly upgrades: readonly { readonly to: Hex; readonly operators: readonly Hex[]; readonly approved: boolean }[]
}

/** The text that an operator signs. */
export function upgradeStatement(from: Hex, to: Hex): string {
  return [`Redoubt upgrade, format ${FLEET_FORMAT}`, `From workload: ${from}`, `To workload: ${to}`].join('\n')
}
