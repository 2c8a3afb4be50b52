/**
 * Checks which workload built a block, and deploys the contracts that it takes. Loads no native code.
 *
 * @module
 */
export { type BlockContent, blockContentHash, type ContentHashEncoding, policyAbi, registryAbi } from './abi.js'
export { flashtestationContract, type ProofRequest, type ProverStatus } from './contract.js'
export { type Deployed, type DeployOptions, deployContracts } from './deploy.js'
export { POLICY_ADDRESSES } from './networks.js'
export {
  type BlockName,
  type BlockOptions,
  BlockRefusal,
  type BlockRefusalCode,
  type VerifiedBlock,
  verifyBlock,
} from './verify-block.js'
export { type RangeOptions, verifyBlocks } from './verify-blocks.js'
