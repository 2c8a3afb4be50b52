// What a program needs in order to load (System V ABI, chapter 5).
import { Malformed } from '../../../base/malformed.js'
import { slice, struct } from '../../../base/struct.js'

const HEADER = struct('the ELF header', {
  magic: 4,
  width: 'u8',
  _: 13,
  machine: 'u16',
  _entry: 12,
  segmentsAt: 'u64',
  _sections: 14,
  segmentSize: 'u16',
  segmentCount: 'u16',
})
const SEGMENT = struct('a segment', { type: 'u32', _: 4, offset: 'u64', address: 'u64', _physical: 8, size: 'u64' })
const DYNAMIC = struct('the dynamic section', { tag: 'u64', value: 'u64' })
const TYPE = { loaded: 1, dynamic: 2, loader: 3 } as const
const TAG = { end: 0, needed: 1, strings: 5, rpath: 15, runpath: 29 } as const

export type Needs = {
  /** Undefined for a static program, and for a library. */
  readonly loader: string | undefined
  readonly libraries: readonly string[]
  /** Where it says to look for them, with `$ORIGIN` left in. */
  readonly folders: readonly string[]
}

export function isLinuxBinary(bytes: Buffer): boolean {
  if (bytes.length < HEADER.size) return false
  const { magic, width, machine } = HEADER.read(bytes)
  return magic.toString('latin1') === '\x7fELF' && width === 2 && machine === 62
}

export function needsOf(bytes: Buffer): Needs {
  if (!isLinuxBinary(bytes)) {
    const advice =
      bytes.toString('latin1', 0, 2) === '#!'
        ? '. For a script, make its interpreter the program, and put the script in files'
        : ''
    throw new Malformed(`it is not a program for Linux on x86-64${advice}`)
  }
  const { segmentsAt, segmentSize, segmentCount } = HEADER.read(bytes)
  const segments = Array.from({ length: segmentCount }, (_, at) => SEGMENT.read(bytes, segmentsAt + at * segmentSize))
  const textAt = (offset: number): string =>
    slice(bytes, offset, bytes.indexOf(0, offset) - offset, 'a name').toString()
  const [loader, dynamic] = [TYPE.loader, TYPE.dynamic].map((wanted) => segments.find(({ type }) => type === wanted))

  const entries: { tag: number; value: number }[] = []
  for (let at = 0; dynamic && at < dynamic.size && entries.at(-1)?.tag !== TAG.end; at += DYNAMIC.size) {
    entries.push(DYNAMIC.read(bytes, dynamic.offset + at))
  }
  const strings = entries.find(({ tag }) => tag === TAG.strings)?.value ?? -1
  const holder = segments.find(
    ({ type, address, size }) => type === TYPE.loaded && strings >= address && strings < address + size,
  )
  const texts = (...tags: number[]): string[] =>
    entries
      .filter(({ tag }) => tags.includes(tag))
      .map(({ value }) => textAt(holder ? holder.offset + strings - holder.address + value : -1))
  return {
    loader: loader && textAt(loader.offset),
    libraries: texts(TAG.needed),
    folders: texts(TAG.runpath, TAG.rpath).flatMap((list) => list.split(':')),
  }
}
