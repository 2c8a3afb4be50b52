// Gives each peer what it may have and lacks: approvals, store keys, and the secrets that are shared.
import { type BackOff, backOffMs } from '../../base/back-off.js'
import { codeOf, messageOf } from '../../base/coded-error.js'
import { type Serial, serial } from '../../base/serial.js'
import type { Boot } from '../host/boot.js'
import type { Inputs } from '../provisioning/inputs.js'
import type { Approvals } from './approvals.js'
import type { Link } from './link.js'
import type { Self } from './peer-connector.js'
import type { PeerTrust } from './peer-trust.js'
import type { StoreKeys } from './store-keys.js'

/** Each try can restart a module. */
const RETRY: BackOff = { firstMs: 5000, longestMs: 600_000 }

/** The later version wins, and of two equal ones the greater value. */
type Shared = { readonly value: Uint8Array; readonly version: number }
type Progress = { approvals: number; storeKeys: number; readonly secrets: Map<string, Shared>; readonly inTurn: Serial }

type Parts = Pick<Self, 'settings' | 'workloadId'> &
  Pick<Boot, 'log'> & {
    readonly trust: PeerTrust
    readonly approvals: Approvals
    readonly storeKeys: StoreKeys
    readonly inputs: Inputs
    readonly signal: AbortSignal
  }

export class HandOver {
  readonly #parts: Parts
  readonly #secrets = new Map<string, Shared>()
  readonly #links = new Map<Link, Progress>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  attach(link: Link): void {
    const { trust, approvals, storeKeys, settings } = this.#parts
    const isGiver = trust.mayTakeFrom(link.workloadId)
    link.serve('approval', (approval) => approvals.add(approval) && this.spread())
    link.serve('storeKeys', (keys) => isGiver && this.#sharesStoreKeys(link) && storeKeys.add(keys) && this.spread())
    link.serve('secret', ({ name, value, version }) => {
      if (isGiver && settings.share.includes(name)) this.#take(name, { value: Uint8Array.from(value), version })
    })
    this.#links.set(link, { approvals: 0, storeKeys: 0, secrets: new Map(), inTurn: serial() })
    link.ended.addEventListener('abort', () => this.#links.delete(link))
    this.spread()
  }

  /** An operator has sent this, and its module has taken it. */
  noteProvisioned(name: string, value: Uint8Array): void {
    const version = Math.max(Date.now(), (this.#secrets.get(name)?.version ?? 0) + 1)
    if (this.#parts.settings.share.includes(name)) this.#secrets.set(name, { value, version })
    this.spread()
  }

  spread(): void {
    for (const [link, progress] of this.#links) {
      progress
        .inTurn(() => this.#give(link, progress))
        .catch((error: unknown) => {
          if (link.ended.aborted) return
          this.#parts.log.error({ peer: link.peer.id }, `A peer has not got all that it should: ${messageOf(error)}`)
          // A new link starts over.
          if (codeOf(error) === 'CALL_TIMEOUT') link.close()
        })
    }
  }

  #sharesStoreKeys({ peer }: Link): boolean {
    return this.#parts.trust.hasSameStoreKeyHolder(peer.attestation)
  }

  async #give(link: Link, progress: Progress): Promise<void> {
    const { trust, approvals, storeKeys, workloadId } = this.#parts
    if (!trust.mayGiveTo(link.workloadId)) return
    for (const { to, signature } of link.workloadId === workloadId ? approvals.all.slice(progress.approvals) : []) {
      await link.call('approval', { to, signature })
      progress.approvals++
    }
    for (const [name, shared] of this.#secrets) {
      if (progress.secrets.get(name) === shared) continue
      await link.call('secret', { name, ...shared })
      progress.secrets.set(name, shared)
    }
    const keys = this.#sharesStoreKeys(link) ? await storeKeys.forPeer() : []
    if (keys.length > progress.storeKeys) await link.call('storeKeys', keys)
    progress.storeKeys = keys.length
  }

  #take(name: string, shared: Shared): void {
    const known = this.#secrets.get(name)
    if (known && (shared.version - known.version || Buffer.compare(shared.value, known.value)) <= 0) return
    this.#secrets.set(name, shared)
    this.spread()
    this.#deliver(name, shared, 0)
  }

  #deliver(name: string, shared: Shared, failures: number): void {
    const { inputs, log, signal } = this.#parts
    if (signal.aborted || this.#secrets.get(name) !== shared) return
    inputs.provide(name, shared.value).then(
      () => log.info({ name }, 'Provisioned by a peer'),
      (error: unknown) => {
        const retryMs = backOffMs(failures + 1, RETRY)
        log.warn({ name, retryMs }, `Not provisioned by a peer: ${messageOf(error)}`)
        setTimeout(() => this.#deliver(name, shared, failures + 1), retryMs).unref()
      },
    )
  }
}
