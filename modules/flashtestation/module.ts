import { declareForks, readPrivateKey } from 'redoubt/ethereum'
import { CodedError, type Context, defineModule, gaugeOf, type Hex, toHex } from 'redoubt/module'
import { encodeEventTopics, encodeFunctionData } from 'viem'
import { type PrivateKeyAccount, privateKeyToAccount } from 'viem/accounts'
import { blockContentHash, PROOF_VERSION, policyAbi, proofPermit } from './abi.js'
import { FUNDING_SECRET, flashtestationContract, type ProofRequest, type ProverStatus } from './contract.js'
import { forkProblemAt, SPOKEN_FORKS } from './forks.js'
import { POLICY_ADDRESSES } from './networks.js'
import { Registration, registryQuote } from './registration.js'
import { type Settings, settingsSchema } from './settings.js'

let key: PrivateKeyAccount
let policy: Hex
let registration: Registration

function status({ settings, clock }: Context<Settings>): ProverStatus {
  return {
    address: key.address,
    problem: forkProblemAt(settings.chain, clock.now() / 1000) ?? registration.problem,
    policy,
    nonceCall: encodeFunctionData({ abi: policyAbi, functionName: 'nonces', args: [key.address] }),
    topic: encodeEventTopics({ abi: policyAbi, eventName: 'BlockBuilderProofVerified' })[0],
  }
}

async function prove(request: ProofRequest, { settings }: Context<Settings>): Promise<Hex> {
  const problem = forkProblemAt(settings.chain, request.timestamp)
  if (problem) throw new CodedError('FORK_UNSUPPORTED', problem)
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
  services: { status: (_, { context }) => status(context), prove: (request, { context }) => prove(request, context) },
  async start(context) {
    const { settings, attestation, secrets, metrics } = context
    const known = settings.policy ?? POLICY_ADDRESSES.get(Number(settings.chain.id))
    if (!known)
      throw new CodedError(
        'SETTINGS_INVALID',
        `No policy is known on chain ${settings.chain.id}. Set policy to its address.`,
      )
    policy = known
    declareForks(context, settings.chain, SPOKEN_FORKS)
    key = privateKeyToAccount(toHex(await attestation.seed()))
    await registryQuote(context, key.address)
    registration = new Registration(context, key, policy)
    await secrets.watch(FUNDING_SECRET, (value) => {
      registration.funder = privateKeyToAccount(toHex(readPrivateKey(value, FUNDING_SECRET)))
      return `it is the account ${registration.funder.address}`
    })
    gaugeOf(metrics, 'flashtestation_ready', "Whether the enclave's key is registered and its workload allowed.", () =>
      Number(registration.problem === undefined),
    )
    void registration.run()
  },
})
