import { CodedError, computeWorkloadIds, type EvidenceInput, type Hex } from 'redoubt/attestation'
import {
  BlockNotFoundError,
  decodeAbiParameters,
  encodeEventTopics,
  getAbiItem,
  isAddress,
  type PublicClient,
} from 'viem'
import { blockContentHash, CONTENT_HASH_ENCODINGS, type ContentHashEncoding, PROOF_VERSION, policyAbi } from './abi.js'
import { POLICY_ADDRESSES } from './networks.js'
import { askNode, clientFor } from './node.js'

/** op-rbuilder leaves its closing marker and its registration out of the hash. */
const MOST_LEFT_OUT = 2
const PROOF_EVENT = 'BlockBuilderProofVerified'
const PROOF_FIELDS = getAbiItem({ abi: policyAbi, name: PROOF_EVENT }).inputs
const TAGS = ['latest', 'safe', 'finalized', 'earliest'] as const

/** A number, a hash or a tag. */
export type BlockName = bigint | number | string

export type BlockOptions = {
  /** The node is trusted for the block and its logs. */
  readonly rpcUrl: string
  /** The workload ID to accept, or several. */
  readonly workloadId?: string | readonly string[] | undefined
  /** The content of a measurements file, in place of `workloadId` or beside it. */
  readonly measurements?: EvidenceInput | undefined
  /** Needed on any chain but the four Unichain networks. */
  readonly policyAddress?: string | undefined
}

export type VerifiedBlock = {
  readonly ok: true
  readonly number: number
  readonly hash: Hex
  readonly workloadId: Hex
  /** The enclave's key. */
  readonly builder: Hex
  readonly commitHash: string
  readonly contentHashEncoding: ContentHashEncoding
  /** The transactions that the proof says nothing of. The proof's own is among them unless it only calls the policy. */
  readonly uncovered: readonly Hex[]
}

export type BlockRefusalCode = 'PROOF_MISSING' | 'PROOF_FOREIGN' | 'CONTENT_MISMATCH' | 'WORKLOAD_MISMATCH'

/** The block was checked, and has no proof by the wanted workload. */
export class BlockRefusal extends CodedError<BlockRefusalCode> {
  readonly block: { readonly number: number; readonly hash: Hex }

  constructor(code: BlockRefusalCode, message: string, block: BlockRefusal['block']) {
    super(code, `Block ${block.number} ${message}`)
    this.block = block
  }
}

export type Checker = { readonly client: PublicClient; readonly policy: Hex; readonly workloadIds: readonly string[] }

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

/**
 * Checks that a workload built a block: the policy itself emitted the proof, and its hash is of this very block.
 *
 * @example
 * const { builder, uncovered } = await verifyBlock('latest', { rpcUrl, workloadId })
 */
export async function verifyBlock(block: BlockName, options: BlockOptions): Promise<VerifiedBlock> {
  return checkBlock(await checkerFor(options), block)
}

export async function checkerFor({
  rpcUrl,
  workloadId = [],
  measurements,
  policyAddress,
}: BlockOptions): Promise<Checker> {
  const workloadIds = [workloadId, measurements === undefined ? [] : computeWorkloadIds(measurements)].flat()
  if (workloadIds.length === 0) throw invalid('Name the workload: a workload ID, or a measurements file.')
  const bad = workloadIds.find((id) => !/^(0x)?[0-9a-f]{64}$/i.test(id))
  if (bad !== undefined) throw invalid(`The workload ID is "${bad.slice(0, 80)}"; it must be 32 bytes in hex.`)
  if (policyAddress !== undefined && !isAddress(policyAddress, { strict: false }))
    throw invalid("The policy's address must be 20 bytes in hex.")
  const client = clientFor(rpcUrl)
  const chainId = policyAddress ? 0 : await askNode(client.getChainId())
  const policy = policyAddress?.toLowerCase() ?? POLICY_ADDRESSES.get(chainId)
  if (!policy)
    throw invalid(`No policy is known on chain ${chainId}. Give its address with --policy-address (policyAddress).`)
  return { client, policy: policy as Hex, workloadIds: workloadIds.map((id) => `0x${id.slice(-64).toLowerCase()}`) }
}

export function findBlock(client: PublicClient, name: BlockName) {
  const text = String(name)
  const blockTag = TAGS.find((tag) => tag === text)
  const isHash = /^0x[0-9a-f]{64}$/i.test(text)
  if (!blockTag && !isHash && !/^(\d{1,15}|0x[0-9a-f]{1,13})$/i.test(text)) {
    throw invalid(`The block is "${text.slice(0, 80)}"; give a number, a hash or one of ${TAGS.join(', ')}.`)
  }
  const finding = client.getBlock(
    blockTag ? { blockTag } : isHash ? { blockHash: text as Hex } : { blockNumber: BigInt(text) },
  )
  return askNode(
    finding.catch((error: unknown) => {
      throw error instanceof BlockNotFoundError
        ? new CodedError('BLOCK_UNKNOWN', `The node has no block ${text}.`)
        : error
    }),
  )
}

export async function checkBlock({ client, policy, workloadIds }: Checker, name: BlockName): Promise<VerifiedBlock> {
  const block = await findBlock(client, name)
  const { hash, transactions } = block
  const place = { number: Number(block.number), hash }
  const topics = encodeEventTopics({ abi: policyAbi, eventName: PROOF_EVENT })
  const logs = await askNode(client.request({ method: 'eth_getLogs', params: [{ blockHash: hash, topics }] }))
  const own = logs.filter(({ address }) => address.toLowerCase() === policy)
  if (!logs[0]) throw new BlockRefusal('PROOF_MISSING', 'has no proof.', place)
  if (own.length === 0) {
    throw new BlockRefusal(
      'PROOF_FOREIGN',
      `has a proof event from ${logs[0].address}, which is not the policy ${policy}.`,
      place,
    )
  }
  const proofs = own.flatMap(({ data, transactionHash }) => {
    const [caller, workloadId, version, contentHash, commitHash] = decodeAbiParameters(PROOF_FIELDS, data)
    const at = transactions.indexOf(transactionHash as Hex)
    const covers = version === PROOF_VERSION ? coverage(block, at, contentHash) : undefined
    return covers ? [{ caller, workloadId, commitHash, ...covers, at }] : []
  })
  if (!proofs[0]) {
    throw new BlockRefusal(
      'CONTENT_MISMATCH',
      "has a proof whose hash is not of this block's content. It was made for another block.",
      place,
    )
  }
  const proof = proofs.findLast(({ workloadId }) => workloadIds.includes(workloadId))
  if (!proof) {
    throw new BlockRefusal(
      'WORKLOAD_MISMATCH',
      `was built by the workload ${proofs[0].workloadId}; expected ${workloadIds.join(' or ')}.`,
      place,
    )
  }
  const { workloadId, caller, commitHash, contentHashEncoding, count, at } = proof
  const carrier = await askNode(client.getTransaction({ blockHash: hash, index: at }))
  const uncovered = transactions.filter(
    (_, index) =>
      index >= count && (index !== at || carrier.to?.toLowerCase() !== policy || carrier.type === 'eip7702'),
  )
  return {
    ok: true,
    ...place,
    workloadId,
    builder: caller.toLowerCase() as Hex,
    commitHash,
    contentHashEncoding,
    uncovered,
  }
}

type Content = { parentHash: Hex; number: bigint; timestamp: bigint; transactions: Hex[] }

/** How many of the transactions before the proof, which is at `at`, give its hash. */
function coverage(
  block: Content,
  at: number,
  wanted: Hex,
): { count: number; contentHashEncoding: ContentHashEncoding } | undefined {
  for (let count = at; count >= Math.max(0, at - MOST_LEFT_OUT); count--) {
    const content = { ...block, transactionHashes: block.transactions.slice(0, count) }
    const contentHashEncoding = CONTENT_HASH_ENCODINGS.find(
      (encoding) => blockContentHash(content, encoding) === wanted,
    )
    if (contentHashEncoding) return { count, contentHashEncoding }
  }
  return undefined
}
