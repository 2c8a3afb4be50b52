import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { CodedError } from '../../../base/coded-error.js'
import { type Binaries, placesOf } from '../../../runtime/plan/binaries.js'
import { BUILD_FOLDER } from '../../../runtime/plan/build-folder.js'
import { KOFFI } from '../../../runtime/sandbox/koffi-binary.js'
import type { InputOptions } from './cache.js'
import { hashOfIntegrity } from './current-lock.js'
import type { Pin } from './lock.js'
import { type Contents, contentsOf, only } from './packages.js'
import { isLibrary } from './system.js'

export type Library = { readonly name: string; readonly version: string; readonly license?: string }

/** What the build of this release recorded. */
export type Parts = {
  /** The packages of native code that its JavaScript was built for, by name. */
  readonly binaries: Readonly<Record<string, { readonly version: string; readonly integrity: string }>>
  /** What is bundled into `host`, and into each built-in module. */
  readonly libraries: Readonly<Record<string, readonly Library[]>>
}

export async function readParts(): Promise<Parts> {
  return JSON.parse(await readFile(join(BUILD_FOLDER, 'parts.json'), 'utf8')) as Parts
}

/** Linux's binaries from npm's packages, whatever this machine has installed. `used` grows with each. */
export function pinnedBinaries(
  { binaries }: Parts,
  libraries: () => Promise<Contents>,
  options: InputOptions,
): Binaries & { readonly used: Map<string, Pin> } {
  const used = new Map<string, Pin>()
  const take = async (name: string, what: string, matches: (path: string) => boolean): Promise<Buffer> => {
    const recorded = binaries[name]
    if (!recorded) throw new CodedError('INPUT_INVALID', `This release pins no version of ${name}.`)
    const pin: Pin = { source: 'npm', name, version: recorded.version, hash: hashOfIntegrity(recorded.integrity) }
    used.set(name, pin)
    return only(await contentsOf([pin], options), what, matches)
  }
  return {
    used,
    librariesFrom: "the lock file's libraries",
    library: async (name) => [...(await libraries())].find(([path, bytes]) => isLibrary(name, path, bytes))?.[1],
    koffi: () => take(KOFFI.package, KOFFI.file, (path) => path === `package/${KOFFI.file}`),
    addon(owner, file) {
      const { own, prebuilt } = placesOf(owner, file, 'linux', 'x64')
      return own in binaries
        ? take(own, file, (path) => path.endsWith('.node'))
        : take(owner, file, (path) => path === `package/${prebuilt}`)
    },
  }
}
