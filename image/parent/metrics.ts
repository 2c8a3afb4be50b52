import { Counter, Gauge, Registry } from 'prom-client'

export class ParentMetrics {
  readonly registry = new Registry()
  readonly #shared = { registers: [this.registry] }
  readonly enclaveUp = new Gauge({
    name: 'redoubt_parent_enclave_up',
    help: '1 while an enclave is attached.',
    ...this.#shared,
  })
  readonly open = new Gauge({
    name: 'redoubt_parent_open_connections',
    help: 'Connections from the enclave that are open.',
    ...this.#shared,
  })
  readonly connections = this.#counter('connections_total', 'Connections carried.', ['direction'])
  readonly refused = this.#counter('refused_total', 'Connections turned away.', ['code'])
  readonly storedBytes = this.#counter('store_written_bytes_total', 'Ciphertext written.', [])
  readonly heartbeats = this.#counter('heartbeats_total', 'Heartbeats answered.', [])

  #counter(name: string, help: string, labelNames: string[]): Counter {
    return new Counter({ name: `redoubt_parent_${name}`, help, labelNames, ...this.#shared })
  }
}
