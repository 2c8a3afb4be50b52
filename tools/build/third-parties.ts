// What the build takes from other people's packages.
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Metafile } from 'esbuild'
import type { Library, Parts } from '../../image/build/inputs/binaries.js'
import { builtIns } from '../../modules/index.js'
import { placesOf } from '../../runtime/plan/binaries.js'
import { KOFFI } from '../../runtime/sandbox/koffi-binary.js'

function foldersIn(metafiles: readonly Metafile[]): string[] {
  const inputs = metafiles.flatMap((metafile) => Object.keys(metafile.inputs))
  return [...new Set(inputs.flatMap((input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input)?.[0] ?? []))].sort()
}

async function libraryIn(folder: string): Promise<Library> {
  const { name, version, license } = JSON.parse(await readFile(join(folder, 'package.json'), 'utf8'))
  return { name, version, license }
}

/** Bundling copies other people's code, so their licences travel with it. */
export async function licencesOf(metafiles: readonly Metafile[]): Promise<string> {
  const notices = foldersIn(metafiles).map(async (folder) => {
    const { name, version, license } = await libraryIn(folder)
    const file = (await readdir(folder)).find((each) => /^licen[cs]e/i.test(each))
    return `${name} ${version} (${license})\n\n${file ? await readFile(join(folder, file), 'utf8') : ''}`
  })
  return (await Promise.all(notices)).join(`\n${'-'.repeat(80)}\n`)
}

/** What an image's build and its bill of materials need to know. */
export async function partsOf(metafiles: readonly Metafile[]): Promise<Parts> {
  const { packages } = JSON.parse(await readFile('package-lock.json', 'utf8'))
  const natives = [...builtIns.values()].flatMap(({ addons }) =>
    Object.entries(addons).flatMap(([file, owner]) => [owner, placesOf(owner, file, 'linux', 'x64').own]),
  )
  const binaries = [KOFFI.package, ...natives].flatMap((name) => {
    const { version, integrity } = packages[`node_modules/${name}`] ?? {}
    return version ? [[name, { version, integrity }]] : []
  })
  const outputs = {
    host: /^dist\/(guest\/|cli\.js)/,
    ...Object.fromEntries([...builtIns.keys()].map((name) => [name, new RegExp(`^dist/modules/${name}/`)])),
  }
  const libraries = Object.entries(outputs).map(async ([part, pattern]) => {
    const own = metafiles.filter((metafile) => Object.keys(metafile.outputs).some((output) => pattern.test(output)))
    return [part, await Promise.all(foldersIn(own).map(libraryIn))]
  })
  return { binaries: Object.fromEntries(binaries), libraries: Object.fromEntries(await Promise.all(libraries)) }
}
