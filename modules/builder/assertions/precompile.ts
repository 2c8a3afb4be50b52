// A precompile from a table of Solidity signatures.
import { EVMError, type ExecResult } from '@ethereumjs/evm'
import { keccak } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'
import { type AbiParameter, BaseError, decodeAbiParameters, encodeAbiParameters, parseAbiParameters } from 'viem'
import type { PrecompileCall } from './assertion-evm.js'

const GAS = { call: 15n, word: 3n } as const
const ERROR = 'Error(string)'

export const selectorOf = (signature: string): Hex => toHex(keccak(Buffer.from(signature)).subarray(0, 4))
export const nameOf = (signature: string): string => signature.slice(0, signature.indexOf('('))

class OutOfGas extends Error {}

/** The gas of one call to a precompile. */
export class Meter {
  left: bigint
  readonly caller: Hex

  constructor({ gasLimit, caller }: PrecompileCall) {
    this.left = gasLimit
    this.caller = caller
  }

  charge(gas: bigint | number): void {
    this.left -= BigInt(gas)
    if (this.left < 0n) throw new OutOfGas()
  }
}

/** Addresses come in lower case and structs as arrays. A `RangeError` reverts the call with its message. */
export type Handler<Context> = (context: Context, ...args: never[]) => unknown
/** By `name(types)`, followed by ` type` if it returns one. */
export type Functions<Context> = Readonly<Record<string, Handler<Context>>>

const typesIn = (list: string): readonly AbiParameter[] => (list ? parseAbiParameters(list) : [])
const inLowerCase = (value: unknown): unknown =>
  Array.isArray(value)
    ? value.map(inLowerCase)
    : typeof value === 'string' && value.startsWith('0x')
      ? value.toLowerCase()
      : value

function revertWith(text: string, executionGasUsed: bigint): ExecResult {
  const returnValue = Buffer.concat([selectorOf(ERROR), encodeAbiParameters(typesIn('string'), [text])].map(fromHex))
  return { returnValue, executionGasUsed, exceptionError: new EVMError(EVMError.errorMessages.REVERT) }
}

export function precompileOf<Context>(
  functions: Functions<Context & { readonly meter: Meter }>,
): (context: Context, call: PrecompileCall) => Promise<ExecResult> {
  const entries = Object.entries(functions).map(([key, handle]) => {
    const [signature = '', output = ''] = key.split(' ')
    const name = nameOf(signature)
    const types = { inputs: typesIn(signature.slice(name.length + 1, -1)), outputs: typesIn(output) }
    return [selectorOf(signature), { name, handle, ...types }] as const
  })
  const bySelector = new Map(entries)
  return async (context, call) => {
    const { data, gasLimit } = call
    const meter = new Meter(call)
    const selector = toHex(data.subarray(0, 4))
    const chargeFor = ({ length }: Uint8Array): void => meter.charge(GAS.word * BigInt(Math.ceil(length / 32)))
    const found = bySelector.get(selector)
    try {
      meter.charge(GAS.call)
      chargeFor(data)
      if (!found) throw new RangeError('there is no such function')
      const args = found.inputs.length > 0 ? decodeAbiParameters(found.inputs, data.subarray(4)) : []
      const result = await found.handle({ ...context, meter }, ...(inLowerCase(args) as never[]))
      const returnValue = fromHex(found.outputs.length > 0 ? encodeAbiParameters(found.outputs, [result]) : '0x')
      chargeFor(returnValue)
      return { returnValue, executionGasUsed: gasLimit - meter.left }
    } catch (error) {
      if (error instanceof OutOfGas) {
        const exceptionError = new EVMError(EVMError.errorMessages.OUT_OF_GAS)
        return { returnValue: new Uint8Array(), executionGasUsed: gasLimit, exceptionError }
      }
      if (!(error instanceof RangeError || error instanceof BaseError)) throw error
      const cause = error instanceof BaseError ? 'a value does not fit its type' : error.message
      return revertWith(`${found?.name ?? selector}: ${cause}`, gasLimit - meter.left)
    }
  }
}
