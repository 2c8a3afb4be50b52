import { createRequire } from 'node:module'
import { constants } from 'node:os'
import type Koffi from 'koffi'
import { CodedError } from '../../base/coded-error.js'
import { SYSCALL, type SyscallName } from './syscall-numbers.js'

type Argument = number | bigint | string | Buffer

/** Raw Linux system calls on x86-64. A failure throws with the errno's name as its code. */
export type Kernel = {
  readonly koffi: typeof Koffi
  /** Strings are passed as C strings, and buffers by address. */
  call(name: SyscallName, ...args: Argument[]): number
  /** For pointers inside structures. The caller keeps `buffer` alive. */
  addressOf(buffer: Buffer): bigint
}

/** Node's `getSystemErrorName` knows only the errors that libuv can meet. */
export function errorName(errno: number): string {
  return Object.entries(constants.errno).find(([, number]) => number === errno)?.[0] ?? `errno ${errno}`
}

/** `addon` is koffi's binary, loaded directly: its wrapper looks at files that a sandboxed process cannot read. */
export function loadKernel(addon: string): Kernel {
  const koffi = createRequire(addon)(addon) as typeof Koffi
  const syscall = koffi.load(null).func('syscall', 'long', new Array<string>(7).fill('long'))
  const addressOf = (buffer: Buffer): bigint => koffi.address(buffer)
  /** The latest call's buffers, so that none is collected while the kernel reads it. */
  let held: Exclude<Argument, string>[] = []
  return {
    koffi,
    addressOf,
    call(name, ...args) {
      held = args.map((argument) => (typeof argument === 'string' ? Buffer.from(`${argument}\0`) : argument))
      const registers = held.map((argument) => (Buffer.isBuffer(argument) ? addressOf(argument) : argument))
      while (registers.length < 6) registers.push(0)
      const result = Number(syscall(SYSCALL[name], ...registers))
      if (result !== -1) return result
      const code = errorName(koffi.errno())
      throw new CodedError(code, `${name} failed with ${code}`)
    },
  }
}

/** An array of u64, which is all that many of the kernel's structures are. */
export function words(...values: (number | bigint)[]): Buffer {
  const bytes = Buffer.alloc(values.length * 8)
  for (const [index, value] of values.entries()) bytes.writeBigUInt64LE(BigInt(value), index * 8)
  return bytes
}
