// The package's entry points: its own, and those that the built-in modules' descriptors name.
import { readdir } from 'node:fs/promises'
import { basename, posix } from 'node:path'
import { type Descriptor, readDescriptor } from '../../runtime/plan/descriptors/descriptor.js'

export type BuiltIn = { readonly name: string; readonly descriptor: Descriptor }

export type EntryPoint = {
  /** What follows `redoubt/`. It is `index` for the package's root. */
  readonly name: string
  readonly source: string
  /**
   * `sdk`: what modules import, in pieces that a module's bundle can leave out. `tools`: shares its code with the
   * commands. `alone`: large, and a bundle of its own so that nothing else loads it.
   */
  readonly bundle: 'sdk' | 'tools' | 'alone'
}

const OWN: readonly EntryPoint[] = [
  { name: 'index', source: 'tools/index.ts', bundle: 'tools' },
  { name: 'module', source: 'runtime/module/index.ts', bundle: 'sdk' },
  { name: 'ethereum', source: 'ethereum/index.ts', bundle: 'sdk' },
  { name: 'attestation', source: 'attestation/index.ts', bundle: 'sdk' },
  { name: 'image', source: 'tools/image.ts', bundle: 'tools' },
  { name: 'testing', source: 'tools/testing/index.ts', bundle: 'tools' },
  { name: 'devnet', source: 'tools/devnet/index.ts', bundle: 'alone' },
]

export async function readBuiltIns(): Promise<BuiltIn[]> {
  const folders = (await readdir('modules', { withFileTypes: true })).filter((entry) => entry.isDirectory())
  const names = folders.map(({ name }) => name).sort()
  return Promise.all(names.map(async (name) => ({ name, descriptor: await readDescriptor(`modules/${name}`) })))
}

export function entryPointsOf(builtIns: readonly BuiltIn[]): EntryPoint[] {
  const described = builtIns.flatMap(({ name: module, descriptor }) =>
    Object.entries(descriptor.entry_points).map(([name, file]): EntryPoint => {
      const bundle = basename(file) === 'contract.ts' ? 'sdk' : 'alone'
      return { name, source: posix.join('modules', module, file), bundle }
    }),
  )
  return [...OWN, ...described]
}

export function specifierOf({ name }: EntryPoint): string {
  return name === 'index' ? 'redoubt' : `redoubt/${name}`
}

export function outputOf({ name, bundle }: EntryPoint): string {
  return bundle === 'alone' ? `dist/${name}/index.js` : `dist/${name}.js`
}
