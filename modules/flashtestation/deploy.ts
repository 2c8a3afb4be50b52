import { CodedError, type Hex } from 'redoubt/attestation'
import { readPrivateKey } from 'redoubt/ethereum'
import { messageOf, toHex } from 'redoubt/module'
import { createWalletClient, custom, isAddress } from 'viem'
import { type PrivateKeyAccount, privateKeyToAccount } from 'viem/accounts'
import { initializing, policyAbi, registryAbi } from './abi.js'
import { creationCode } from './artifacts.js'
import { askNode, clientFor } from './node.js'

export type DeployOptions = {
  readonly rpcUrl: string
  /** Pays for four transactions. */
  readonly privateKey: string
  /** The chain's DCAP verifier. */
  readonly verifier: string
  /** Who may add workloads and upgrade both contracts. The payer unless given. */
  readonly owner?: string | undefined
  /** Told of each contract as it lands, so that nothing is lost if a later one fails. */
  onDeployed?(name: string, address: Hex): void
}

export type Deployed = { readonly registry: Hex; readonly policy: Hex; readonly owner: Hex }

/**
 * Puts a registry and a policy on a chain, each behind an upgradeable proxy.
 *
 * @example
 * const { policy } = await deployContracts({ rpcUrl, privateKey, verifier })
 */
export async function deployContracts({
  rpcUrl,
  privateKey,
  verifier,
  onDeployed,
  ...options
}: DeployOptions): Promise<Deployed> {
  const account = accountOf(privateKey)
  const owner = addressOf(options.owner ?? account.address, 'owner')
  const client = clientFor(rpcUrl)
  if (!(await askNode(client.getCode({ address: addressOf(verifier, 'verifier') })))) {
    throw new CodedError(
      'OPTION_INVALID',
      `There is no contract at ${verifier}. Give the address of this chain's DCAP verifier.`,
    )
  }
  if ((await askNode(client.getBalance(account))) === 0n)
    throw new CodedError('DEPLOY_FAILED', `The deployer ${account.address} has no ETH. Fund it.`)
  const wallet = createWalletClient({ account, transport: custom(client) })
  const deploy = async (name: string, data: Hex): Promise<Hex> => {
    const hash = await askNode(wallet.sendTransaction({ data, chain: null }))
    const { status, contractAddress } = await askNode(client.waitForTransactionReceipt({ hash }))
    if (status !== 'success' || !contractAddress)
      throw new CodedError('DEPLOY_FAILED', `The ${name} was not created: ${hash} reverted.`)
    onDeployed?.(name, contractAddress)
    return contractAddress
  }
  const behindProxy = async (name: string, contract: string, initialize: Hex): Promise<Hex> => {
    const implementation = await deploy(`${name}'s code`, creationCode(contract))
    return deploy(name, creationCode('ERC1967Proxy', implementation, initialize))
  }
  const registry = await behindProxy(
    'registry',
    'FlashtestationRegistry',
    initializing(registryAbi, owner, addressOf(verifier, 'verifier')),
  )
  return {
    registry,
    policy: await behindProxy('policy', 'BlockBuilderPolicy', initializing(policyAbi, owner, registry)),
    owner,
  }
}

function accountOf(privateKey: string): PrivateKeyAccount {
  try {
    return privateKeyToAccount(toHex(readPrivateKey(Buffer.from(privateKey), "The deployer's key")))
  } catch (error) {
    throw new CodedError('OPTION_INVALID', messageOf(error))
  }
}

function addressOf(text: string, what: string): Hex {
  if (isAddress(text, { strict: false })) return text.toLowerCase() as Hex
  throw new CodedError('OPTION_INVALID', `The ${what} must be an address of 20 bytes in hex.`)
}
