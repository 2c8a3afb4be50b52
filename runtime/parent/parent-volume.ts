import { codeOf } from '../../base/coded-error.js'
import type { Volume } from '../store/volume.js'
import type { ParentLink } from './link.js'
import { PARENT_LIMITS } from './protocol.js'

const { pieceBytes } = PARENT_LIMITS

/** Store files that the parent keeps. While it is away, reads and writes wait for it. */
export function parentVolume(link: ParentLink): Volume {
  return {
    // The parent may keep the files on a bare disk, which gives out room by the mebibyte.
    unitBytes: 2 ** 20,
    place: (name) => `${name} on the parent`,
    list: () => link.call('list', null),
    create: async (name, bytes) => void (await link.call('create', { name, bytes })),
    async read(name, offset, length) {
      const pieces: Uint8Array[] = []
      for (let done = 0; done < length; done += pieceBytes) {
        const wanted = Math.min(pieceBytes, length - done)
        const piece = await link.call('read', { name, offset: offset + done, length: wanted })
        pieces.push(piece.subarray(0, wanted))
        if (piece.length < wanted) break
      }
      return Buffer.concat(pieces)
    },
    async write(name, offset, bytes) {
      for (let done = 0; done < bytes.length; done += pieceBytes) {
        await link.call('write', { name, offset: offset + done, bytes: bytes.subarray(done, done + pieceBytes) })
      }
    },
    truncate: async (name, size) => void (await link.call('truncate', { name, size })),
    rename: async (from, to) => void (await link.call('rename', { from, to })),
    remove: async (name) => void (await link.call('remove', name)),
    setAside: (isKeyLost) => link.call('setAside', isKeyLost),
    // A parent of version 0.1.0 lacks this service.
    findAside: (name, length) =>
      link
        .call('findAside', { name, length })
        .catch((error: unknown) => (codeOf(error) === 'SERVICE_UNKNOWN' ? [] : Promise.reject(error))),
    takeBack: async (set) => void (await link.call('takeBack', set)),
    close: async () => {},
  }
}
