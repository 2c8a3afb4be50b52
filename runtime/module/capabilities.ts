import type { Server, Socket } from 'node:net'
import type {
  Counter,
  CounterConfiguration,
  Gauge,
  GaugeConfiguration,
  Histogram,
  HistogramConfiguration,
} from 'prom-client'
import type { KeyProof, StatementProof } from '../../attestation/statements.js'
import type { Peer } from '../../attestation/tls/peer.js'

export type LogLevel = 'debug' | 'info' | 'warn' | 'error'

/** Writes a JSON line under the module's name. Bytes become hex, and bigints and errors become text. */
export type Log = { readonly [level in LogLevel]: (message: string, data?: Readonly<Record<string, unknown>>) => void }

export type StreamOptions = { readonly signal?: AbortSignal }

export type CallOptions = StreamOptions & {
  /** 10 seconds unless given. `Infinity` waits for good. */
  readonly timeoutMs?: number
}

/** Values are plain data: JSON's types, `undefined`, `bigint` and `Uint8Array`. */
export type Bus = {
  /**
   * Calls a service that the `calls` grant names.
   *
   * @example
   * const { signature } = await bus.call<{ signature: string }>('signer.sign', { pubkey, objectRoot, nonce: 1n })
   */
  call<Reply = unknown>(service: string, request?: unknown, options?: CallOptions): Promise<Reply>
  /**
   * Reads a service's events. The service runs only a little ahead of the reader, and leaving the loop cancels it.
   *
   * @example
   * for await (const slot of bus.stream<number>('clock.slots')) log.info('slot', { slot })
   */
  stream<Item = unknown>(service: string, request?: unknown, options?: StreamOptions): AsyncIterable<Item>
}

export type Network = {
  /**
   * A connection to a `host:port` or `unix:/path` that the `connect` grant names. `fetch`, `net.connect` and the libraries above them get theirs the same way.
   *
   * @example
   * const socket = await network.connect('127.0.0.1:9000')
   */
  connect(target: string): Promise<Socket>
  /**
   * Serves a `listen` grant with a server that is not itself listening, or with a function that takes each socket.
   * On an attested listener the host has already ended TLS. With `http2 = true`, give a cleartext `http2` server,
   * alone or after one for HTTP/1.1.
   *
   * @example
   * network.listen('api', http.createServer((request, response) => response.end('hello')))
   */
  listen(listener: string, server: Server | ((socket: Socket) => void), http2Server?: Server): void
  /**
   * Takes a connection to the module of this name in each enclave of the fleet, with the `peers` grant. Call it during
   * `start`. The host attests both ends, and makes a new one whenever one has closed.
   *
   * @example
   * network.peers((socket) => socket.on('data', hear).write('hello'))
   */
  peers(onPeer: (socket: Socket) => void): void
  /**
   * What the host knows of a connection to an attested listener or a peer. Undefined for any other socket.
   *
   * @example
   * const workloadId = network.peer(request.socket)?.client?.attestation.workloadId
   */
  peer(socket: Socket): Peer | undefined
}

export type StoreChange = { readonly put: string; readonly value: unknown } | { readonly delete: string }

export type StoreRange = {
  readonly prefix?: string
  /** Start with the first key after this one. */
  readonly after?: string
}

/** The module's own encrypted store. A write is on the disk when its promise resolves. Values are as on the bus. */
export type Store = {
  get<Value = unknown>(key: string): Promise<Value | undefined>
  put(key: string, value: unknown): Promise<void>
  delete(key: string): Promise<void>
  /** Makes all of the changes or, after a crash, none. */
  batch(changes: readonly StoreChange[]): Promise<void>
  /** Entries in key order. */
  entries<Value = unknown>(range?: StoreRange): AsyncIterable<[key: string, value: Value]>
}

export type Secrets = {
  /** A secret that the `secrets` grant names. Waits until an operator has provisioned it. */
  get(name: string): Promise<Uint8Array>
  /** The same as text, without a byte-order mark or a final line end. */
  text(name: string): Promise<string>
  /**
   * Runs `accept` on the present value, if there is one, and on every later one. If it throws, the operator is told
   * why and the former value stays. Text that it returns is shown to the operator.
   */
  watch(name: string, accept: (value: Uint8Array) => unknown): Promise<void>
}

/** Evidence from the hardware. The host chooses the report data, so that one kind can never pass for another. */
export type Attestation = {
  /** 32 random bytes for this module alone. They outlast its restarts, are never stored, and end with the enclave. */
  seed(): Promise<Uint8Array>
  /** Evidence that this module, in this enclave, stated `data`. */
  statement(data: Uint8Array): Promise<Uint8Array>
  /** The same with all that `verifyStatement` needs, as plain JSON. */
  proveStatement(data: Uint8Array): Promise<StatementProof>
  /** Says that this module holds a key, for `verifyModuleKey`. `algorithm` is a name that both sides know. */
  proveKey(key: {
    readonly algorithm: string
    readonly publicKey: Uint8Array
    readonly challenge?: Uint8Array
  }): Promise<KeyProof>
  /** Evidence in the form that the flashtestation registry takes. Needs the `flashtestation` grant. */
  flashtestation(address: Uint8Array, extendedData?: Uint8Array): Promise<Uint8Array>
}

/** A chain's genesis, in Unix seconds, and the length of its slots. */
export type SlotTiming = { readonly genesisTime: number; readonly slotSeconds: number }

/** The machine's time, which a test can hold and move. Times are Unix milliseconds. */
export type Clock = {
  now(): number
  until(time: number, options?: StreamOptions): Promise<void>
  slot(timing: SlotTiming): number
  /**
   * Each slot as it begins, from the next. Those that pass while the loop's body runs are left out.
   *
   * @example
   * for await (const slot of clock.slots({ genesisTime: 1742213400, slotSeconds: 12 })) log.info('Slot', { slot })
   */
  slots(timing: SlotTiming, options?: StreamOptions): AsyncIterable<number>
}

/**
 * Says that the module runs but cannot do its job. While it has a problem, the enclave's health is `degraded`, a gauge
 * shows the code, and the log says when it began and ended. Anyone may read the text. Needs the `logs` grant to be seen.
 */
export type HealthReporter = {
  /**
   * Reports a problem until `clear`, or until the process ends. Repeating it costs next to nothing, and a new message
   * replaces the former. The first 16 problems are shown, with 64 characters of the code and 500 of the message.
   *
   * @example
   * health.report('NO_BEACON_EVENTS', 'The beacon node has sent no event for a slot. Check that it is in sync.')
   */
  report(code: string, message: string): void
  /** Withdraws the problem with this code, if there is one. */
  clear(code: string): void
}

type Unregistered<Configuration> = Omit<Configuration, 'registers'>

/** prom-client metrics, served by the host's endpoint with a `module` label. Needs the `logs` grant to be seen. */
export type Metrics = {
  counter<Label extends string>(configuration: Unregistered<CounterConfiguration<Label>>): Counter<Label>
  gauge<Label extends string>(configuration: Unregistered<GaugeConfiguration<Label>>): Gauge<Label>
  histogram<Label extends string>(configuration: Unregistered<HistogramConfiguration<Label>>): Histogram<Label>
}
