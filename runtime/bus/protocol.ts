import type { Grants } from '../../attestation/module-events.js'
import type { Peer } from '../../attestation/tls/peer.js'
import type { JsonObject } from '../../base/canonical-json.js'
import type { Target } from './client.js'

/** As in vsock, the host is context 2 and its guests count from 3. */
export const HOST_CONTEXT = 2
export const FIRST_MODULE_CONTEXT = 3

/** What a module may ask of the host. Each service checks the caller's own grants. */
export const HOST_PORTS = {
  waiting: 1,
  connect: 2,
  storeGet: 3,
  storeWrite: 4,
  storeList: 5,
  attest: 6,
  reload: 7,
  seed: 8,
  attachments: 9,
  health: 10,
} as const

/** One reason why a module cannot do its job. The `health` port takes the whole list. */
export type HealthProblem = { readonly code: string; readonly message: string }

/** More is sent than shown, so that the host still recognises a secret that straddles the cut. */
export const HEALTH_LIMITS = { problems: 16, codeCharacters: 64, messageCharacters: 500, sentCharacters: 1024 } as const

/** What the host, and only the host, asks of a module. */
export const GUEST_PORTS = {
  start: 1,
  stop: 2,
  ping: 3,
  secret: 4,
  connection: 5,
  metrics: 6,
  reload: 7,
  clock: 8,
} as const

/** A module's own services follow from here. */
export const FIRST_SERVICE_PORT = 1024

/** The descriptors that a module's process starts with, besides the standard three. */
export const DESCRIPTORS = { bus: 3, sockets: 4, launchReport: 5 } as const

/** Opens a line of a module's output that is a JSON log record (RFC 7464's record separator). */
export const LOG_RECORD_MARK = '\x1e'

export type StartRequest = {
  readonly name: string
  readonly settings: JsonObject
  readonly grants: Grants
  /** In a test, where its clock stands. */
  readonly heldTime: number | undefined
  /** The services that this module may call. */
  readonly routes: readonly Target[]
  /** The services of this module that others may call. */
  readonly services: readonly { readonly name: string; readonly port: number; readonly callers: readonly string[] }[]
  /** Every module's name, in context order. */
  readonly modules: readonly string[]
}

export type ReloadRequest = Pick<StartRequest, 'settings' | 'grants'>

export type SecretDelivery = { readonly name: string; readonly value: Uint8Array }

/** Stands for the listener in the offer of a peer's connection. No listener can have this name. */
export const PEERS_LISTENER = ':peers'

/** `ticket` names a socket that the host has just handed over. */
export type ConnectionOffer = {
  readonly listener: string
  readonly ticket: number
  readonly remoteAddress: string | undefined
  readonly remotePort: number | undefined
  /** Undefined on a plain listener. */
  readonly peer: Peer | undefined
  /** The listener's lasting certificate, for a client of the certificate protocol. */
  readonly certificate: string | undefined
}
