import { hash, randomBytes } from 'node:crypto'
import { SecretKey } from '@chainsafe/blst'
import type { Constraints, Signed } from 'redoubt/ethereum'
import { addressOfPrivateKey, fabricRoots, signDigest } from 'redoubt/ethereum'
import type { Context, Hex } from 'redoubt/module'
import { storedValues, toHex } from 'redoubt/module'
import type { GatewayIdentity } from './contract.js'
import type { Commitment } from './messages.js'
import { commitmentRoot } from './messages.js'
import type { Settings } from './settings.js'

export const stored = storedValues('gateway', 1)

export type Keys = {
  readonly identity: GatewayIdentity
  signCommitment(message: Commitment, slot: number): Signed<Commitment>
  signConstraints(message: Constraints): Signed<Constraints>
}

/** They lie in the same store as the promises, so a gateway that has lost those cannot promise their slots anew. */
export async function loadKeys({ store, settings, log }: Context<Settings>): Promise<Keys> {
  let secrets = await stored.read<{ bls: Uint8Array; ecdsa: Uint8Array }>(store, 'keys')
  if (!secrets) {
    secrets = { bls: SecretKey.fromKeygen(randomBytes(32)).toBytes(), ecdsa: randomBytes(32) }
    await store.put('keys', stored.wrap(secrets))
  }
  const bls = SecretKey.fromBytes(secrets.bls)
  const ecdsa = new Uint8Array(secrets.ecdsa)
  const { chain, signing_id: signingId = toHex(hash('sha256', 'redoubt/gateway/1', 'buffer')) } = settings
  const parties = { delegate: bls.toPublicKey().toHex() as Hex, committer: addressOfPrivateKey(ecdsa) }
  log.info('Keys', parties)
  return {
    identity: {
      ...parties,
      chain: {
        chain_id: Number(chain.id),
        genesis_fork_version: chain.genesisForkVersion,
        genesis_time_secs: chain.genesisTime,
        slot_time_secs: chain.slotSeconds,
      },
    },
    signCommitment(message, slot) {
      const seal = { nonce: BigInt(slot), signingId }
      const { signature, parity } = signDigest(fabricRoots.signing(chain, commitmentRoot(message), seal), ecdsa)
      return { message, ...seal, signature: toHex(Buffer.concat([signature, Buffer.of(27 + parity)])) }
    },
    signConstraints(message) {
      const seal = { nonce: BigInt(message.slot), signingId }
      return {
        message,
        ...seal,
        signature: bls.sign(fabricRoots.signing(chain, fabricRoots.constraints(message), seal)).toHex() as Hex,
      }
    },
  }
}
