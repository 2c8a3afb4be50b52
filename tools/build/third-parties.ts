// What the build takes from other people's packages.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Metafile } from 'esbuild'
import type { Library, Parts } from '../../image/build/inputs/binaries.js'
import { placesOf } from '../../runtime/plan/binaries.js'
import { KOFFI } from '../../runtime/sandbox/koffi-binary.js'
import { ADDONS } from './bundle-options.js'

/** The files that left something in a bundle. */
function inputsOf(metafiles: readonly Metafile[]): string[] {
  return metafiles.flatMap(({ outputs }) => Object.values(outputs).flatMap(({ inputs }) => Object.keys(inputs)))
}

function foldersOf(inputs: readonly string[]): string[] {
  return [...new Set(inputs.flatMap((input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input)?.[0] ?? []))].sort()
}

async function libraryIn(folder: string): Promise<Library> {
  const { name, version, license } = JSON.parse(await readFile(join(folder, 'package.json'), 'utf8'))
  return { name, version, license }
}

export function librariesIn(inputs: readonly string[]): Promise<Library[]> {
  return Promise.all(foldersOf(inputs).map(libraryIn))
}

/** Bundling copies other people's code, so their licences travel with it. */
export async function licencesOf(metafiles: readonly Metafile[]): Promise<string> {
  const notices = foldersOf(inputsOf(metafiles)).map(async (folder) => {
    const { name, version, license } = await libraryIn(folder)
    const file = (await readdir(folder)).find((each) => /^licen[cs]e/i.test(each))
    return `${name} ${version} (${license})\n\n${file ? await readFile(join(folder, file), 'utf8') : ''}`
  })
  return (await Promise.all(notices)).join(`\n${'-'.repeat(80)}\n`)
}

/** What an image's build and its bill of materials need to know. `parts` are the bundles of the host and of each module. */
export async function partsOf(parts: Readonly<Record<string, readonly Metafile[]>>): Promise<Parts> {
  const { packages } = JSON.parse(await readFile('package-lock.json', 'utf8'))
  const natives = Object.entries(ADDONS).flatMap(([file, owner]) => [owner, placesOf(owner, file, 'linux', 'x64').own])
  const binaries = [KOFFI.package, ...natives].flatMap((name) => {
    const { version, integrity } = packages[`node_modules/${name}`] ?? {}
    return version ? [[name, { version, integrity }]] : []
  })
  const libraries = Object.entries(parts).map(async ([part, metafiles]) => [
    part,
    await librariesIn(inputsOf(metafiles)),
  ])
  return { binaries: Object.fromEntries(binaries), libraries: Object.fromEntries(await Promise.all(libraries)) }
}
