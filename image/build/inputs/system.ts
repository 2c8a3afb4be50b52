// Node, its libraries and the stub, picked out of their packages.
import { posix } from 'node:path'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { isLinuxBinary } from '../../../runtime/plan/program/elf.js'
import { isPe, readPe } from '../../formats/pe.js'
import { KNOWN_STUBS, stubVersionOf } from '../../formats/uki.js'
import { PATHS } from '../../init/description.js'
import { type Contents, only } from './packages.js'

/** What Node and native addons link against. */
const LIBRARIES = [
  'libc.so.6',
  'libdl.so.2',
  'libgcc_s.so.1',
  'libm.so.6',
  'libpthread.so.0',
  'librt.so.1',
  'libstdc++.so.6',
  'libutil.so.1',
]

/** A package holds a library under its full version, and its name is a link. */
export function isLibrary(name: string, path: string, bytes: Buffer): boolean {
  return `${posix.basename(path)}.`.startsWith(`${name}.`) && isLinuxBinary(bytes)
}

/** By their paths in the image. */
export function chooseSystem(node: Contents, libraries: Contents): Map<string, Buffer> {
  const library = (name: string): Buffer => only(libraries, name, (path, bytes) => isLibrary(name, path, bytes))
  return new Map([
    [PATHS.node, only(node, "Node's binary", (path, bytes) => posix.basename(path) === 'node' && isLinuxBinary(bytes))],
    [PATHS.loader, library(posix.basename(PATHS.loader))],
    ...LIBRARIES.map((name) => [`${PATHS.libraries}/${name}`, library(name)] as const),
  ])
}

export function chooseStub(contents: Contents): Buffer {
  const stub = only(
    contents,
    "systemd's EFI stub",
    (path, bytes) => isPe(bytes) && (contents.size === 1 || path.endsWith('linuxx64.efi.stub')),
  )
  try {
    const version = stubVersionOf(readPe(stub))
    if (version >= KNOWN_STUBS.first && version <= KNOWN_STUBS.last) return stub
    throw new Error(
      `it is version ${version}, and the measurements are known for ${KNOWN_STUBS.first} to ${KNOWN_STUBS.last}`,
    )
  } catch (error) {
    throw new CodedError('INPUT_INVALID', `The stub will not do: ${messageOf(error)}.`)
  }
}
