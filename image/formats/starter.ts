// The image's /init: a static program that becomes Node, with fixed arguments and no environment.
//
// The kernel hands init every command-line word that it does not know, and Node and its loader would obey NODE_OPTIONS
// or LD_PRELOAD before any script ran. `rdinit=` could start either of them directly, so they are not executable until
// this program has made them so.
import { uintLE } from '../../attestation/binary.js'
import { words } from '../../runtime/sandbox/syscalls.js'
import { padded, struct } from './struct.js'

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
const CALL = { execve: 59, exit: 60, chmod: 90 } as const
/** `mov` of a 32-bit value into eax, edi, esi and edx: the call's number, and then its arguments. */
const MOVE = [0xb8, 0xbf, 0xbe, 0xba] as const
const SYSCALL = Uint8Array.of(0x0f, 0x05)

function call(...values: number[]): Buffer {
  const moves = values.flatMap((value, at) => [Uint8Array.of(MOVE[at] ?? 0), uintLE(4, value)])
  return Buffer.concat([...moves, SYSCALL])
}

/** Makes `programs` executable, and runs `argv`. */
export function writeStarter(programs: readonly string[], argv: readonly string[]): Buffer {
  const strings = padded(Buffer.from(`\0${[...programs, ...argv].join('\0')}\0`), 8)
  const addressOf = (text: string): number => BASE + HEADERS.size + strings.indexOf(`\0${text}\0`) + 1
  const list = words(...argv.map(addressOf), 0)
  const listAt = BASE + HEADERS.size + strings.length
  const entry = listAt + list.length
  const code = Buffer.concat([
    ...programs.map((path) => call(CALL.chmod, addressOf(path), 0o555)),
    // The end of the arguments is also the empty environment.
    call(CALL.execve, addressOf(argv[0] ?? ''), listAt, entry - 8),
    call(CALL.exit, 127),
  ])
  const size = entry - BASE + code.length
  const headers = HEADERS.write({
    identity: '\x7fELF\x02\x01\x01',
    type: 2, // executable
    machine: 62, // x86-64
    version: 1,
    entry,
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
  return Buffer.concat([headers, strings, list, code])
}
