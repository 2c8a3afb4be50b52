import type { Verified } from '../../attestation/verified.js'
import type { Hex } from '../../base/bytes.js'
import type { Approvals } from './approvals.js'

type Own = { readonly workloadId: Hex; readonly upgradeFrom: readonly Hex[]; readonly storeKey: 'enclave' | 'operator' }

/** Which workloads count as peers, and what may pass between them and this one. */
export class PeerTrust {
  readonly #own: Own
  readonly #approvals: Approvals

  constructor(own: Own, approvals: Approvals) {
    this.#own = own
    this.#approvals = approvals
  }

  get workloads(): Hex[] {
    return [this.#own.workloadId, ...this.#own.upgradeFrom, ...this.#approvals.approved]
  }

  /** Keys go to the same workload, and to those that the operators have approved. */
  mayGiveTo(workloadId: Hex): boolean {
    return workloadId === this.#own.workloadId || this.#approvals.approved.includes(workloadId)
  }

  /** An enclave that hands over a key has seen that key, so the manifest lists the workloads that keys may come from. */
  mayTakeFrom(workloadId: Hex): boolean {
    return workloadId === this.#own.workloadId || this.#own.upgradeFrom.includes(workloadId)
  }

  /** A key that an operator knows must not pass for one that only enclaves do, or the other way round. */
  hasSameStoreKeyHolder(peer: Verified): boolean {
    return peer.manifest?.storeKey === this.#own.storeKey
  }
}
