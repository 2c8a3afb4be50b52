import { readPrivateKey } from 'redoubt/ethereum'
import { CodedError, type Context, defineModule, type Hex, toHex } from 'redoubt/module'
import { encodeEventTopics, encodeFunctionData } from 'viem'
import { type PrivateKeyAccount, privateKeyToAccount } from 'viem/accounts'
import { blockContentHash, PROOF_VERSION, policyAbi, proofPermit } from './abi.js'
import { FUNDING_SECRET, flashtestationContract, type ProofRequest, type ProverStatus } from './contract.js'
import { POLICY_ADDRESSES } from './networks.js'
import { Registration, registryQuote } from './registration.js'
import { type Settings, settingsSchema } from './settings.js'

let key: PrivateKeyAccount
let policy: Hex
let registration: Registration

function status(): ProverStatus {
  return {
    address: key.address,
    problem: registration.problem,
    policy,
    nonceCall: encodeFunctionData({ abi: policyAbi, functionName: 'nonces', args: [key.address] }),
    topic: encodeEventTopics({ abi: policyAbi, eventName: 'BlockBuilderProofVerified' })[0],
  }
}

async function prove(request: ProofRequest, { settings }: Context<Settings>): Promise<Hex> {
  const message = {
    version: PROOF_VERSION,
    blockContentHash: blockContentHash(request, settings.encoding),
    nonce: request.nonce,
  }
  const permit = await key.signTypedData(
    proofPermit({ chainId: settings.chain.id, verifyingContract: policy }, message),
  )
  const args = [PROOF_VERSION, message.blockContentHash, request.nonce, permit] as const
  return encodeFunctionData({ abi: policyAbi, functionName: 'permitVerifyBlockBuilderProof', args })
}

export default defineModule({
  name: 'flashtestation',
  settings: settingsSchema,
  contract: flashtestationContract,
  services: { status, prove: (request, { context }) => prove(request, context) },
  async start(context) {
    const { settings, attestation, secrets, metrics } = context
    const known = settings.policy ?? POLICY_ADDRESSES.get(Number(settings.chain.id))
    if (!known)
      throw new CodedError(
        'SETTINGS_INVALID',
        `No policy is known on chain ${settings.chain.id}. Set policy to its address.`,
      )
    policy = known
    key = privateKeyToAccount(toHex(await attestation.seed()))
    await registryQuote(context, key.address)
    registration = new Registration(context, key, policy)
    await secrets.watch(FUNDING_SECRET, (value) => {
      registration.funder = privateKeyToAccount(toHex(readPrivateKey(value, FUNDING_SECRET)))
      return `it is the account ${registration.funder.address}`
    })
    metrics.gauge({
      name: 'flashtestation_ready',
      help: "Whether the enclave's key is registered and its workload allowed.",
      collect() {
        this.set(Number(registration.problem === undefined))
      },
    })
    void registration.run()
  },
})
