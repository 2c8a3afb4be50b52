// What registers the operator's validators with the Universal Registry Contract.
import { blsPointWords } from 'redoubt/ethereum'
import { type Context, clientOf, type Hex } from 'redoubt/module'
import { type SignedRegistration, signerContract } from 'redoubt/signer'
import { encodeFunctionData, parseAbi } from 'viem'
import type { Settings } from './settings.js'

const words = (count: number): string => `(${Array(count).fill('bytes32').join()})`
const REGISTRY = parseAbi([`function register((${words(4)},${words(8)},uint64)[],address,bytes32)`] as string[])

const signedBefore = new Map<Hex, Promise<SignedRegistration>>()

export async function registrationsFor({ bus, settings }: Context<Settings>, owner: Hex): Promise<object> {
  const signer = clientOf(signerContract, bus, settings.signer)
  const all: SignedRegistration[] = []
  for (const pubkey of (await signer.pubkeys()).pubkeys) {
    const signing = signedBefore.get(pubkey) ?? signer.signRegistration({ pubkey, owner })
    signedBefore.set(pubkey, signing)
    signing.catch(() => signedBefore.delete(pubkey))
    all.push(await signing)
  }
  const signingId = all[0]?.signingId
  if (!signingId) throw new Error('The signer has no keys.')
  const rows = all.map(({ pubkey, signature, nonce }) => [
    blsPointWords(pubkey),
    blsPointWords(signature, 'signature'),
    nonce,
  ])
  return {
    owner,
    signing_id: signingId,
    registrations: all.map(({ pubkey, signature, nonce }) => ({ pubkey, signature, nonce: Number(nonce) })),
    data: encodeFunctionData({ abi: REGISTRY, functionName: 'register', args: [rows, owner, signingId] }),
  }
}
