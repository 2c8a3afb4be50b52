/**
 * Tries a Credible Layer assertion on a node's transactions, with the builder's own executor.
 *
 * @module
 */

import { once } from 'node:events'
import { connect, type Socket } from 'node:net'
import { chainWithId, decodeTransaction, ExecutionClient, hexSchema, httpUrlSchema } from 'redoubt/ethereum'
import { CodedError, fromHex, type Hex, reasonOf } from 'redoubt/module'
import * as z from 'zod'
import { ChainView } from '../chain-view.js'
import type { Violation } from '../contract.js'
import { quantitySchema } from '../node-replies.js'
import type { CheckedOutcome } from './checker.js'
import { Replay } from './replay.js'
import { assertionGas, bytecodeIn } from './settings.js'

export type { Violation } from '../contract.js'

export type AssertionOptions = {
  readonly rpcUrl: string
  readonly adopter: string
  /** Creation bytecode in hex, or the text of a compiler's artifact. */
  readonly code: string
  /** The constructor's, ABI-encoded. */
  readonly args?: string | undefined
  /** For one function. */
  readonly gas?: number | undefined
}

export type Checked = {
  readonly transactionHash: Hex
  /** A transaction that reverts is accepted, and sets off nothing. */
  readonly status: 'passed' | 'violated' | 'not-triggered' | 'reverted'
  /** Each function that ran, with what it passed to `log`. */
  readonly runs: readonly {
    readonly function: Hex | undefined
    readonly gasUsed: number
    readonly printed: readonly string[]
  }[]
  readonly violation?: Violation | undefined
}

export type CheckedBlock = { readonly number: number; readonly last: number; readonly transactions: readonly Checked[] }

const blockName = z.union([z.literal('latest'), z.int().min(0).transform(BigInt)], 'must be a number or "latest"')
const shared = {
  rpcUrl: httpUrlSchema,
  adopter: hexSchema(20),
  code: z.string(),
  args: hexSchema().default('0x'),
  gas: assertionGas,
}
const checkSchema = z.strictObject({ ...shared, transaction: hexSchema(), block: blockName.optional() })
const backtestSchema = z.strictObject({ ...shared, from: blockName, to: blockName })
const minedSchema = z.object({ blockNumber: quantitySchema.nullish() }).nullish()

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', `${message}.`)

function orInvalid<Value>(subject: string, read: () => Value): Value {
  try {
    return read()
  } catch (error) {
    const [issue] = error instanceof z.ZodError ? error.issues : []
    throw invalid(issue ? `${issue.path.join('.') || subject}: ${issue.message}` : `${subject} ${reasonOf(error)}`)
  }
}

async function connectTo(address: string): Promise<Socket> {
  const [, host = '', port] = /^\[?(.*?)\]?:(\d+)$/.exec(address) ?? []
  const socket = connect({ host, port: Number(port), noDelay: true })
  await once(socket, 'connect')
  // While a request is open, its timer keeps the process running.
  return socket.unref()
}

async function open({ rpcUrl, adopter, code, args, gas }: z.output<z.ZodObject<typeof shared>>) {
  const assertion = { adopter, args, code: orInvalid('The code', () => bytecodeIn(code)) }
  const node = new ExecutionClient(rpcUrl, { connect: connectTo })
  const [id, latest] = await Promise.all([node.chainId(), node.read(quantitySchema, 'eth_blockNumber')])
  const replay = await Replay.open(node, new ChainView(chainWithId(id), node), assertion, BigInt(gas))
  return { node, replay, latest }
}

function describe(transactionHash: Hex, outcome: CheckedOutcome): Checked {
  if ('invalid' in outcome) throw invalid(`The transaction ${outcome.invalid}`)
  const { verdicts = [], violation, error } = outcome
  const ran = verdicts.length > 0 ? 'passed' : 'not-triggered'
  const status = error ? 'reverted' : violation ? 'violated' : ran
  const runs = verdicts.map((each) => ({
    function: each.function,
    gasUsed: Number(each.gasUsed),
    printed: each.printed,
  }))
  return { transactionHash, status, runs, violation }
}

/**
 * `transaction` is the hash of one on the chain, which runs in its place in its block, or a signed one, which runs on
 * the state of `block`.
 *
 * @example
 * const { status, violation } = await checkAssertion({ rpcUrl, adopter, code, transaction })
 */
export async function checkAssertion(
  options: AssertionOptions & { readonly transaction: string; readonly block?: number | 'latest' | undefined },
): Promise<Checked> {
  const { transaction: given, block, ...rest } = orInvalid('The options', () => checkSchema.parse(options))
  const isHash = fromHex(given).length === 32
  if (isHash && block !== undefined) throw invalid('A block goes with a signed transaction, as a hash has its own')
  const signed = isHash ? undefined : orInvalid('The transaction', () => decodeTransaction(fromHex(given))).transaction
  const { node, replay } = await open(rest)
  if (signed) return describe(signed.hash, await replay.after(block ?? 'latest', signed))
  const { blockNumber } = (await node.read(minedSchema, 'eth_getTransactionByHash', given)) ?? {}
  if (blockNumber)
    for await (const { hash, outcome } of replay.block(blockNumber)) if (hash === given) return describe(hash, outcome)
  throw new CodedError('TRANSACTION_UNKNOWN', `The node has ${given} in no block.`)
}

/**
 * Runs every transaction of the blocks `from` up to and including `to`.
 *
 * @example
 * for await (const { number, transactions } of backtestAssertion({ rpcUrl, adopter, code, from: 100, to: 'latest' }))
 *   console.log(number, transactions.filter(({ violation }) => violation))
 */
export async function* backtestAssertion(
  options: AssertionOptions & Readonly<Record<'from' | 'to', number | 'latest'>>,
): AsyncGenerator<CheckedBlock> {
  const { from, to, ...rest } = orInvalid('The options', () => backtestSchema.parse(options))
  const { replay, latest } = await open(rest)
  const first = from === 'latest' ? latest : from
  const last = to === 'latest' ? latest : to
  if (first > last || last > latest)
    throw invalid(`The blocks are ${first} to ${last}; they must be in order, and the node's latest is ${latest}`)
  for (let number = first; number <= last; number++) {
    const transactions: Checked[] = []
    for await (const { hash, outcome } of replay.block(number)) transactions.push(describe(hash, outcome))
    yield { number: Number(number), last: Number(last), transactions }
  }
}
