import type { PartialChain } from 'redoubt/ethereum'
import {
  type ApiEncoding,
  apiEncoding,
  type BuilderFork,
  builderForksAt,
  type SignedBlindedBlock,
} from 'redoubt/ethereum'
import { CodedError, fieldOf, type Hex, parseJson, reasonOf, toHex } from 'redoubt/module'
import { LIMITS } from '../limits.js'

/** In every fork the message follows its own offset and the signature, and begins with the slot. */
const SSZ_SLOT_OFFSET = 4 + 96

export type BlindedBlock = {
  readonly slot: number
  readonly fork: BuilderFork
  readonly signed: SignedBlindedBlock
  readonly blockHash: Hex
  /** The caller's own bytes, or the block in the other encoding. */
  encoded(encoding: ApiEncoding): Uint8Array
}

/** The slot decides the fork. `version` counts only on a chain whose schedule leaves a choice. */
export function readBlindedBlock(
  chain: PartialChain,
  body: Buffer,
  encoding: ApiEncoding,
  version?: string,
): BlindedBlock {
  const json = encoding === 'json' ? attempt('JSON', () => parseJson(body, LIMITS.blockValues)) : undefined
  const slot = attempt('a signed block', () => slotOf(body, encoding, json))
  const fork = chooseFork(builderForksAt(chain, slot), version, json)
  const type = fork.signedBlindedBlock
  const signed = attempt(`a signed blinded block of ${fork.name}, the fork of slot ${slot}`, () =>
    encoding === 'json' ? apiEncoding.fromJson(type, json) : type.deserialize(body),
  )
  const encodings: { [name in ApiEncoding]?: Uint8Array } = { [encoding]: body }
  return {
    slot,
    fork,
    signed,
    blockHash: toHex(signed.message.body.executionPayloadHeader.blockHash),
    encoded(wanted) {
      encodings[wanted] ??= apiEncoding.encode(type, signed, wanted)
      return encodings[wanted]
    },
  }
}

function slotOf(body: Buffer, encoding: ApiEncoding, json: unknown): number {
  const given =
    encoding === 'ssz'
      ? body.length >= SSZ_SLOT_OFFSET + 8 && body.readBigUInt64LE(SSZ_SLOT_OFFSET)
      : fieldOf(fieldOf(json, 'message'), 'slot')
  if (!/^\d{1,15}$/.test(String(given))) throw new Error('it has no slot')
  return Number(given)
}

function chooseFork(forks: ReturnType<typeof builderForksAt>, version: string | undefined, json: unknown): BuilderFork {
  const [newest, ...older] = forks
  const body = fieldOf(fieldOf(json, 'message'), 'body')
  const isDeneb = json !== undefined && fieldOf(body, 'execution_requests') === undefined
  const wanted = version?.toLowerCase() ?? (isDeneb ? 'deneb' : undefined)
  return older.find(({ name }) => name === wanted) ?? newest
}

function attempt<Value>(expected: string, read: () => Value): Value {
  try {
    return read()
  } catch (error) {
    throw new CodedError('REQUEST_INVALID', `The body is not ${expected}: ${reasonOf(error)}.`)
  }
}
