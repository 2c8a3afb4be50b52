import type { deneb } from '@lodestar/types'
import type { BuilderFork } from 'redoubt/ethereum'
import { type Hex, toHex } from 'redoubt/module'

/** What a block is known by before it is revealed. Its block hash is only a claim. */
export function headerRoot(fork: BuilderFork, header: deneb.ExecutionPayloadHeader): Hex {
  return toHex(fork.header.hashTreeRoot(header))
}
