// Node's own zlib gives other bytes on other releases and processors. These two give the same everywhere.
import { gzipSync } from 'fflate'
import { asBuffer } from '../../base/bytes.js'

/** Higher levels save a tenth of the size, and take five times as long. */
const ZSTD_LEVEL = 3

let ready: Promise<void> | undefined

export function gzip(bytes: Uint8Array, level: 0 | 4 = 4): Buffer {
  return asBuffer(gzipSync(bytes, { level, mtime: 0 }))
}

export async function zstd(bytes: Uint8Array): Promise<Buffer> {
  const { init, compress } = await import('@bokuweb/zstd-wasm')
  ready ??= init()
  await ready
  return asBuffer(compress(bytes, ZSTD_LEVEL))
}
