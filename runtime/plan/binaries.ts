import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import { readInstalledAddon, resolveBeside } from '../sandbox/koffi-binary.js'
import { isLinuxBinary } from './program/elf.js'

/** The native code that the host and the built-in modules load. An image takes it from pinned packages instead. */
export type Binaries = {
  /** koffi's, on the one system that has a sandbox. */
  koffi(): Promise<Uint8Array | undefined>
  /** The binary of the package `owner`, which a built-in loads as `file`. */
  addon(owner: string, file: string): Promise<Uint8Array>
  /** A shared library that a program links against. */
  library(name: string): Promise<Buffer | undefined>
  /** Where `library` looks, for errors. */
  readonly librariesFrom: string
}

const LIBRARY_FOLDERS = [
  '/lib/x86_64-linux-gnu',
  '/usr/lib/x86_64-linux-gnu',
  '/lib64',
  '/usr/lib64',
  '/lib',
  '/usr/lib',
  '/usr/local/lib',
]

/** napi-rs publishes each system's binary as a package of its own, and prebuildify as a folder in the one package. */
export function placesOf(
  owner: string,
  file: string,
  platform: string,
  arch: string,
): { own: string; prebuilt: string } {
  const abi = ({ linux: '-gnu', win32: '-msvc' } as Record<string, string>)[platform] ?? ''
  return {
    own: `${owner}-${platform}-${arch}${abi}`,
    prebuilt: `prebuilds/${platform}-${arch}/${platform === 'linux' ? file.replace('.', '.glibc.') : file}`,
  }
}

export const installedBinaries: Binaries = {
  librariesFrom: "this machine's libraries",
  async library(name) {
    for (const folder of LIBRARY_FOLDERS) {
      const bytes = await readFile(join(folder, name)).catch(() => undefined)
      if (bytes && isLinuxBinary(bytes)) return bytes
    }
    return undefined
  },
  koffi: readInstalledAddon,
  async addon(owner, file) {
    const { platform, arch } = process
    const { own, prebuilt } = placesOf(owner, file, platform, arch)
    const path = resolveBeside(owner, own) ?? resolveBeside(owner, `${owner}/${prebuilt}`)
    if (path) return readFile(path)
    throw new CodedError(
      'MODULE_INVALID',
      `${owner} has no binary for ${platform}-${arch} here; install without --omit=optional`,
    )
  },
}
