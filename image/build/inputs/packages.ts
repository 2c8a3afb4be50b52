// Opens packages in memory. Nothing in them is run, or written to this machine's disk.
import { buffer } from 'node:stream/consumers'
import { promisify } from 'node:util'
import { gunzip } from 'node:zlib'
import { parseTar } from 'nanotar'
import xz from 'xz-decompress'
import { asBuffer } from '../../../base/bytes.js'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { Malformed } from '../../../base/malformed.js'
import { slice, struct } from '../../../base/struct.js'
import { bytesOf, type InputOptions } from './cache.js'
import { nameOf, type Pin } from './lock.js'

/** By path inside the package. */
export type Contents = ReadonlyMap<string, Buffer>

const AR_MAGIC = '!<arch>\n'
const AR_MEMBER = struct('a member', { name: 16, _: 32, size: 10, _end: 2 })

/** Undoes xz or gzip. Anything else comes back as it is. */
export async function decompress(bytes: Buffer): Promise<Buffer> {
  if (bytes.toString('latin1', 0, 6) === '\xfd7zXZ\0') {
    return buffer(new xz.XzReadableStream(new Blob([bytes]).stream() as never) as never)
  }
  if (bytes.toString('hex', 0, 4) === '28b52ffd')
    throw new Malformed('it is compressed with zstd, where xz or gzip is needed')
  return bytes.toString('hex', 0, 2) === '1f8b' ? promisify(gunzip)(bytes, { chunkSize: 2 ** 20 }) : bytes
}

function dataOfDeb(deb: Buffer): Buffer {
  for (let at = AR_MAGIC.length; ; ) {
    const member = AR_MEMBER.read(deb, at)
    const size = Number.parseInt(member.size.toString(), 10) || 0
    if (member.name.toString().startsWith('data.tar')) return slice(deb, at + AR_MEMBER.size, size, 'its data')
    at += AR_MEMBER.size + size + (size % 2)
  }
}

function filesOfTar(tar: Buffer): Contents {
  // The parser takes the whole of the underlying memory.
  const own = tar.byteLength === tar.buffer.byteLength ? tar : new Uint8Array(tar)
  const files = parseTar(own).filter(({ type }) => type === 'file')
  return new Map(files.map(({ name, data }) => [name.replace(/^\.?\//, ''), asBuffer(data ?? new Uint8Array())]))
}

/** The files of all of `pins`. One that is no package stands for itself. */
export async function contentsOf(pins: readonly Pin[], options: InputOptions): Promise<Contents> {
  const contents = new Map<string, Buffer>()
  for (const pin of pins) {
    const bytes = await bytesOf(pin, options)
    try {
      const isDeb = bytes.toString('latin1', 0, AR_MAGIC.length) === AR_MAGIC
      if (!isDeb && pin.source === 'file') contents.set(nameOf(pin), bytes)
      else for (const file of filesOfTar(await decompress(isDeb ? dataOfDeb(bytes) : bytes))) contents.set(...file)
    } catch (error) {
      throw new CodedError('INPUT_INVALID', `${nameOf(pin)} cannot be unpacked: ${messageOf(error)}.`)
    }
  }
  return contents
}

/** The one file that `matches`. */
export function only(contents: Contents, what: string, matches: (path: string, bytes: Buffer) => boolean): Buffer {
  const [first, ...others] = [...contents].filter(([path, bytes]) => matches(path, bytes))
  if (first && others.length === 0) return first[1]
  const none = contents.size > 4 ? 'none' : `none: it is not ${[...contents.keys()].join(' or ')}`
  const finding = first ? `more than one (${[first, ...others].map(([path]) => path).join(', ')})` : none
  throw new CodedError('INPUT_INVALID', `The image needs ${what}, and its inputs hold ${finding}.`)
}
