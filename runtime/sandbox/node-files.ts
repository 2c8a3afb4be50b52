import { existsSync } from 'node:fs'
import { basename, dirname, join } from 'node:path'
import type { Kernel } from './syscalls.js'

/** Parts of glibc that addons link against although Node itself may not. */
const GLIBC_PARTS = ['libdl.so.2', 'libm.so.6', 'libpthread.so.0', 'librt.so.1', 'libutil.so.1']
/** Offsets in `struct link_map`. */
const LINK_MAP = { name: 8, next: 24 } as const
const RTLD_LAZY = 1

/** The dynamic loader and the libraries that this Node needs, under the names that the loader asks for. */
export function nodeFiles({ koffi }: Kernel): { loader: string[]; libraries: string[] } {
  const loaded: string[] = []
  // The handle of the main program is the head of the loader's list.
  let entry = BigInt(koffi.load(null).func('dlopen', 'uintptr_t', ['str', 'int'])(null, RTLD_LAZY))
  while (entry !== 0n) {
    const name: string = koffi.decode(entry, LINK_MAP.name, 'str')
    if (name.startsWith('/') && !name.endsWith('.node')) loaded.push(name)
    entry = BigInt(koffi.decode(entry, LINK_MAP.next, 'uintptr_t'))
  }
  const isLoader = (path: string): boolean => basename(path).startsWith('ld-')
  const parts = loaded
    .filter((path) => basename(path) === 'libc.so.6')
    .flatMap((libc) => GLIBC_PARTS.map((part) => join(dirname(libc), part)))
    .filter((path) => existsSync(path))
  return {
    loader: loaded.filter(isLoader),
    libraries: [...new Set([...loaded, ...parts])].filter((path) => !isLoader(path)),
  }
}

/** All that a confined Node is started with. */
export function nodeEnvironment(libraries: readonly string[]): Record<string, string> {
  return { OPENSSL_CONF: '/nonexistent', LD_LIBRARY_PATH: [...new Set(libraries.map(dirname))].join(':') }
}
