// The signer on the bus.
import { fabricRoots } from 'redoubt/ethereum'
import type { ServicesOf } from 'redoubt/module'
import type { Settings } from '../settings.js'
import type { Principal } from '../signing/permissions.js'
import type { Signer } from '../signing/signer.js'
import type { ApiReply, ApiRequest } from './messages.js'
import type { signerContract } from './schemas.js'

/** The services are declared before the signer has started, so they reach it through functions. */
export type ServiceParts = {
  signer(): Signer
  principal(caller: string): Principal
  answerApi(caller: Principal, request: ApiRequest): Promise<ApiReply>
}

export function createServices({
  signer,
  principal,
  answerApi,
}: ServiceParts): ServicesOf<typeof signerContract, Settings> {
  return {
    api: (request, { caller }) => answerApi(principal(caller), request),
    pubkeys: (_, { caller }) => ({ pubkeys: signer().pubkeys(principal(caller)) }),
    keys: (_, { caller }) => ({ keys: signer().keys(principal(caller)) }),
    async sign({ pubkey, objectRoot, nonce }, { caller }) {
      return { pubkey, ...(await signer().sign(principal(caller), { pubkey }, objectRoot, nonce)) }
    },
    async signProxy({ proxy, objectRoot, nonce }, { caller }) {
      return { proxy, ...(await signer().sign(principal(caller), { proxy }, objectRoot, nonce)) }
    },
    generateProxy: ({ pubkey, scheme }, { caller }) => signer().generateProxy(principal(caller), pubkey, scheme),
    signBid: async (trace, { caller }) => ({ signature: await signer().signBid(principal(caller), trace) }),
    signDelegation: (delegation, { caller }) => signer().signDelegation(principal(caller), delegation),
    async signRegistration({ pubkey, owner }, { caller }) {
      const fact = { kind: 'registration', objectRoot: fabricRoots.registration(owner) } as const
      return { pubkey, ...(await signer().signKnown(principal(caller), pubkey, fact, 0n)) }
    },
    async signReceiver({ pubkey, slot }, { caller }) {
      const fact = { kind: 'receiver', objectRoot: fabricRoots.receiver(slot) } as const
      return { pubkey, ...(await signer().signKnown(principal(caller), pubkey, fact, BigInt(slot))) }
    },
    record: (range, { caller }) => signer().readRecord(principal(caller), range ?? {}),
    evidence: ({ key, challenge }, { caller }) => signer().evidence(principal(caller), key, challenge),
  }
}
