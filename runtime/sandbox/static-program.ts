// A Linux program that makes a few system calls in a row, for the two steps that must come before Node has started.
import { uintLE } from '../../base/binary.js'
import { padded, struct } from '../../base/struct.js'
import { SYSCALL, type SyscallName } from './syscall-numbers.js'
import { words } from './syscalls.js'

/** Stands for what the call before returned. */
export const RESULT = Symbol()

/** Text is passed as a C string, and a list as an array of those that ends in null. */
type Argument = number | string | readonly string[] | typeof RESULT
export type StaticCall = readonly [name: SyscallName, ...args: Argument[]]

/** The ELF header and its one program header (System V ABI, chapters 4 and 5). */
const HEADERS = struct('the ELF headers', {
  identity: 16,
  type: 'u16',
  machine: 'u16',
  version: 'u32',
  entry: 'u64',
  segmentsAt: 'u64',
  _sections: 12,
  headerSize: 'u16',
  segmentSize: 'u16',
  segmentCount: 'u16',
  _sectionSizes: 6,
  segmentType: 'u32',
  access: 'u32',
  _offset: 8,
  address: 'u64',
  _physical: 8,
  fileSize: 'u64',
  memorySize: 'u64',
  alignment: 'u64',
})

const BASE = 0x400000
/** The numbers of eax, and of the first three arguments' registers: edi, esi and edx. */
const EAX = 0
const ARGUMENTS = [7, 6, 2] as const
const moveValue = (register: number, value: number): Uint8Array[] => [Uint8Array.of(0xb8 + register), uintLE(4, value)]
const moveResult = (register: number): Uint8Array[] => [Uint8Array.of(0x89, 0xc0 + register)]
const CALL = Uint8Array.of(0x0f, 0x05)

/** Failures are passed over. After the last call it exits with 127. */
export function writeStaticProgram(calls: readonly StaticCall[]): Buffer {
  let data: Buffer = Buffer.alloc(0)
  const place = (bytes: Buffer): number => {
    const address = BASE + HEADERS.size + data.length
    data = Buffer.concat([data, padded(bytes, 8)])
    return address
  }
  const placeText = (text: string): number => place(Buffer.from(`${text}\0`))
  const load = (argument: Argument, register: number): Uint8Array[] => {
    if (argument === RESULT) return moveResult(register)
    if (typeof argument === 'number') return moveValue(register, argument)
    return moveValue(
      register,
      typeof argument === 'string' ? placeText(argument) : place(words(...argument.map(placeText), 0)),
    )
  }
  const code = Buffer.concat(
    [...calls, ['exit', 127] as const].flatMap(([name, ...args]) => [
      ...ARGUMENTS.flatMap((register, at) => load(args[at] ?? 0, register)),
      ...moveValue(EAX, SYSCALL[name]),
      CALL,
    ]),
  )
  const size = HEADERS.size + data.length + code.length
  const headers = HEADERS.write({
    identity: '\x7fELF\x02\x01\x01',
    type: 2, // executable
    machine: 62, // x86-64
    version: 1,
    entry: BASE + HEADERS.size + data.length,
    segmentsAt: HEADERS.offsetOf('segmentType'),
    headerSize: HEADERS.offsetOf('segmentType'),
    segmentSize: HEADERS.size - HEADERS.offsetOf('segmentType'),
    segmentCount: 1,
    segmentType: 1, // loaded
    access: 5, // read and execute
    address: BASE,
    fileSize: size,
    memorySize: size,
    alignment: 4096,
  })
  return Buffer.concat([headers, data, code])
}
