import {
  type BidTrace,
  bidTraceRoot,
  commitBoostSigningRoot,
  type Delegation,
  type FabricSignature,
  fabricRoots,
  proxyDelegationRoot,
  signingDomain,
  signingRoot,
} from 'redoubt/ethereum'
import { CodedError, type Context, fromHex, type Hex, toHex } from 'redoubt/module'
import type {
  KeyEvidence,
  KeyListing,
  RecordRange,
  RecordReply,
  Scheme,
  Signed,
  SignedDelegation,
  SignedProxyDelegation,
} from '../bus/messages.js'
import { keyStatement } from '../key-statement.js'
import { type HeldKey, Keyring } from '../keys/keyring.js'
import { generateKey } from '../keys/schemes.js'
import { LIMITS } from '../limits.js'
import type { SignerMetrics } from '../metrics.js'
import type { Fact } from '../record/pages.js'
import { SigningRecord } from '../record/signing-record.js'
import type { Settings } from '../settings.js'
import { FORMAT, listStored, PREFIXES } from '../stored.js'
import { DelegationHistory } from './delegation-history.js'
import {
  checkDirectUse,
  checkKey,
  checkLegacyRoute,
  checkNonce,
  type Delegator,
  mayUse,
  type Principal,
  requireSigningId,
} from './permissions.js'
import { SigningPool } from './pool.js'

/** A validator key, or one of the asking module's own proxies. */
export type KeyChoice = { readonly pubkey: Hex } | { readonly proxy: Hex }

/** The one service behind the bus and the Signer API. No signature leaves it before its record is on the disk. */
export class Signer {
  readonly keyring: Keyring
  readonly record: SigningRecord
  readonly pool: SigningPool = new SigningPool()
  readonly domain: Uint8Array
  /** The keys that the settings put under slashing protection. */
  protectedKeys: Principal['keys'] = new Set()
  readonly #delegations: DelegationHistory
  readonly #context: Context<Settings>
  readonly #metrics: SignerMetrics
  /** By signing ID, the highest under `rising_nonce`. */
  readonly #nonces = new Map<string, bigint>()
  readonly #open = new Map<string, number>()

  constructor(context: Context<Settings>, metrics: SignerMetrics) {
    this.keyring = new Keyring(context.store, context.settings.chain)
    this.record = new SigningRecord(context.store)
    this.#delegations = new DelegationHistory(context.store)
    this.domain = signingDomain(context.settings.chain, 'commit-boost')
    this.#context = context
    this.#metrics = metrics
  }

  async load(): Promise<void> {
    await Promise.all([this.keyring.load(), this.record.load(), this.#delegations.load()])
    for await (const [id, { nonce }] of listStored<{ nonce: bigint }>(this.#context.store, PREFIXES.nonce)) {
      this.#nonces.set(id, BigInt(nonce))
    }
  }

  pubkeys(principal: Principal): Hex[] {
    return this.keyring.pubkeys.filter((pubkey) => mayUse(principal, this.#delegator(pubkey)))
  }

  keys(principal: Principal): KeyListing[] {
    const listings = new Map(
      this.pubkeys(principal).map((consensus) => [
        consensus,
        { consensus, proxyBls: [] as Hex[], proxyEcdsa: [] as Hex[] },
      ]),
    )
    for (const { delegator, scheme, id } of this.keyring.proxiesOf(principal.name).values()) {
      listings.get(delegator)?.[scheme === 'bls' ? 'proxyBls' : 'proxyEcdsa'].push(id)
    }
    return [...listings.values()]
  }

  async sign(principal: Principal, choice: KeyChoice, objectRoot: Hex, nonce: bigint): Promise<Signed> {
    const signingId = requireSigningId(principal)
    const key = this.#keyForOpaqueRoot(principal, choice)
    this.#checkLoad(principal)
    const put = principal.risingNonce ? this.#claimNonce(principal, signingId, nonce) : undefined
    return this.#signWithId(principal, key, { kind: 'commitment', objectRoot }, nonce, { put })
  }

  /** The slot stands in for a nonce, so that asking again gives the very same message. */
  async signDelegation(principal: Principal, message: Delegation): Promise<SignedDelegation> {
    const { proposer, slot, committer } = message
    checkDirectUse(principal)
    const key = this.#find(principal, { pubkey: proposer })
    if (!this.#isProtected(proposer)) {
      throw new CodedError(
        'KEY_UNPROTECTED',
        `${proposer} could sign a second delegation as an opaque root. Add it to delegation_keys in the signer's settings.`,
      )
    }
    if (BigInt(committer) === 0n) throw new CodedError('REQUEST_INVALID', 'The committer is the zero address.')
    this.#checkLoad(principal)
    const objectRoot = fabricRoots.delegation(message)
    const claimed = this.#delegations.claim(proposer, slot, objectRoot)
    const { nonce, signingId, signature } = await this.#signWithId(
      principal,
      key,
      { kind: 'delegation', objectRoot },
      BigInt(slot),
      { claimed },
    )
    return { message, nonce, signingId, signature }
  }

  /** For a root that the signer has computed itself, and that can be no delegation's. A protected key may sign it. */
  async signKnown(
    principal: Principal,
    pubkey: Hex,
    fact: Pick<Fact, 'kind' | 'objectRoot'>,
    nonce: bigint,
  ): Promise<FabricSignature> {
    checkDirectUse(principal)
    const key = this.#find(principal, { pubkey })
    this.#checkLoad(principal)
    const { signingId, signature } = await this.#signWithId(principal, key, fact, nonce, {})
    return { nonce, signingId, signature }
  }

  /** The older route: the root goes straight under the domain, with no signing ID. */
  async signLegacy(principal: Principal, choice: KeyChoice, objectRoot: Hex): Promise<Hex> {
    checkLegacyRoute(principal)
    return this.#signUnder(this.domain, principal, this.#keyForOpaqueRoot(principal, choice), {
      kind: 'legacy',
      objectRoot,
    })
  }

  /** Registrations share this domain, so the root is computed here and can be nothing but a bid trace's. */
  async signBid(principal: Principal, trace: BidTrace): Promise<Hex> {
    checkDirectUse(principal)
    const fact = { kind: 'bid', objectRoot: toHex(bidTraceRoot(trace)) } as const
    return this.#signUnder(
      signingDomain(this.#context.settings.chain, 'builder'),
      principal,
      this.#find(principal, { pubkey: trace.builderPubkey }),
      fact,
    )
  }

  async generateProxy(principal: Principal, pubkey: Hex, scheme: Scheme): Promise<SignedProxyDelegation> {
    const { name: module } = principal
    const delegator = this.#find(principal, { pubkey })
    this.#checkLoad(principal)
    this.keyring.checkRoom(module, 1 + (this.#open.get(module) ?? 0))
    const key = generateKey(scheme)
    const root = proxyDelegationRoot(fromHex(pubkey), fromHex(key.id))
    const delegate = async (delegation: Hex): Promise<SignedProxyDelegation> => {
      const proxy = { ...key, origin: 'generated', module, delegator: pubkey, delegation } as const
      const fact: Fact = { time: this.#now(), kind: 'proxy-delegation', key: pubkey, objectRoot: toHex(root) }
      await this.record.write(module, fact, this.keyring.changeFor(proxy))
      this.keyring.addProxy(proxy)
      return { message: { delegator: pubkey, proxy: key.id }, signature: delegation }
    }
    return this.#counted(principal, this.pool.sign(delegator, signingRoot(root, this.domain)).then(delegate))
  }

  async readRecord({ name, signingId }: Principal, range: RecordRange): Promise<RecordReply> {
    const reply = await this.record.read(name, range)
    const lastNonce = signingId && this.#nonces.get(signingId)
    return lastNonce === undefined ? reply : { ...reply, lastNonce }
  }

  async evidence(principal: Principal, id: Hex, challenge: Hex | undefined): Promise<KeyEvidence> {
    const isProxy = this.keyring.proxiesOf(principal.name).has(id)
    const { origin } = this.#find(principal, isProxy ? { proxy: id } : { pubkey: id })
    if (origin === 'imported') {
      throw new CodedError('KEY_IMPORTED', `${id} was imported. There is evidence only for keys that were generated.`)
    }
    const statement = keyStatement(id, origin === 'recalled', challenge)
    return { statement, evidence: toHex(await this.#context.attestation.statement(Buffer.from(statement))) }
  }

  /** The disk and the signing overlap, which is safe since the signature waits here for both. */
  async #signWithId(
    principal: Principal,
    key: HeldKey,
    { kind, objectRoot }: Pick<Fact, 'kind' | 'objectRoot'>,
    nonce: bigint,
    { put, claimed }: { put?: { put: string; value: unknown } | undefined; claimed?: Promise<void> },
  ): Promise<Signed> {
    const signingId = requireSigningId(principal)
    const chainId = this.#context.settings.chain.id
    const root = commitBoostSigningRoot(
      { objectRoot: fromHex(objectRoot), signingId: fromHex(signingId), nonce, chainId },
      this.domain,
    )
    const fact: Fact = { time: this.#now(), kind, key: key.id, objectRoot, commitment: { signingId, nonce } }
    const work = Promise.all([this.pool.sign(key, root), this.record.write(principal.name, fact, put), claimed])
    const [signature] = await this.#counted(principal, work)
    return { objectRoot, signingId, nonce, chainId, signingRoot: toHex(root), signature }
  }

  /** A key that has ever delegated stays so, whatever the settings later say. */
  #isProtected(pubkey: Hex): boolean {
    return this.#delegations.has(pubkey) || mayUse({ keys: this.protectedKeys }, this.#delegator(pubkey))
  }

  async #signUnder(
    domain: Uint8Array,
    principal: Principal,
    key: HeldKey,
    fact: Pick<Fact, 'kind' | 'objectRoot'>,
  ): Promise<Hex> {
    this.#checkLoad(principal)
    const written = this.record.write(principal.name, { time: this.#now(), key: key.id, ...fact })
    const signed = this.pool.sign(key, signingRoot(fromHex(fact.objectRoot), domain))
    const [signature] = await this.#counted(principal, Promise.all([signed, written]))
    return signature
  }

  /** Every signature over a root that the signer cannot see into gets its key here. */
  #keyForOpaqueRoot(principal: Principal, choice: KeyChoice): HeldKey {
    if ('pubkey' in choice) checkDirectUse(principal)
    const key = this.#find(principal, choice)
    // By the key itself, since a validator's could have been imported as a proxy too.
    if (!this.#delegations.has(key.id) && !(this.keyring.validator(key.id) && this.#isProtected(key.id))) return key
    throw new CodedError(
      'KEY_PROTECTED',
      `${key.id} is under slashing protection, and an opaque root could hide a delegation. Generate a proxy key, and sign with that.`,
    )
  }

  #find(principal: Principal, choice: KeyChoice): HeldKey {
    if ('proxy' in choice) {
      const proxy = this.keyring.proxiesOf(principal.name).get(choice.proxy)
      if (!proxy) {
        throw new CodedError(
          'KEY_UNKNOWN',
          `${principal.name} has no proxy ${choice.proxy}. signer.keys lists its own.`,
        )
      }
      checkKey(principal, this.#delegator(proxy.delegator))
      return proxy
    }
    checkKey(principal, this.#delegator(choice.pubkey))
    const key = this.keyring.validator(choice.pubkey)
    if (key) return key
    const isEmpty = this.keyring.pubkeys.length === 0
    const advice = isEmpty ? 'No keystore has been provisioned.' : 'Call signer.pubkeys for those it has.'
    throw new CodedError('KEY_UNKNOWN', `The signer has no key ${choice.pubkey}. ${advice}`)
  }

  #now(): number {
    return Math.floor(this.#context.clock.now())
  }

  #delegator(id: Hex): Delegator {
    return { id, isGenerated: this.keyring.isGenerated(id) }
  }

  /** The nonce counts as used from here on, so of two concurrent requests with one nonce only the first passes. */
  #claimNonce(principal: Principal, signingId: Hex, nonce: bigint): { put: string; value: unknown } {
    checkNonce(principal, nonce, this.#nonces.get(signingId))
    this.#nonces.set(signingId, nonce)
    return { put: PREFIXES.nonce + signingId, value: { format: FORMAT, nonce } }
  }

  #checkLoad({ name }: Principal): void {
    if ((this.#open.get(name) ?? 0) < LIMITS.openSignatures) return
    throw new CodedError(
      'SIGNER_BUSY',
      `${name} is at the limit of ${LIMITS.openSignatures} open requests. Wait for one.`,
    )
  }

  async #counted<Result>({ name }: Principal, work: Promise<Result>): Promise<Result> {
    this.#open.set(name, (this.#open.get(name) ?? 0) + 1)
    try {
      const result = await work
      this.#metrics.countSignature(name)
      return result
    } finally {
      this.#open.set(name, (this.#open.get(name) ?? 1) - 1)
    }
  }
}
