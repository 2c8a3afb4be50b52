// Writes package.json's `exports` and tsconfig.json's `paths` from the entry points. With --check, it only compares.
import { readFile, writeFile } from 'node:fs/promises'
import { isDeepStrictEqual } from 'node:util'
import { type EntryPoint, entryPointsOf, outputOf, readBuiltIns, specifierOf } from './entry-points.js'

function exportsOf(entryPoints: readonly EntryPoint[]): object {
  const entries = entryPoints.map((entry) => [
    specifierOf(entry).replace('redoubt', '.'),
    { types: `./dist/types/${entry.source.replace(/\.ts$/, '.d.ts')}`, default: `./${outputOf(entry)}` },
  ])
  return { ...Object.fromEntries(entries), './package.json': './package.json' }
}

function pathsOf(entryPoints: readonly EntryPoint[]): object {
  return Object.fromEntries(entryPoints.map((entry) => [specifierOf(entry), [`./${entry.source}`]]))
}

async function update<Content>(file: string, change: (content: Content) => Content): Promise<void> {
  const content = JSON.parse(await readFile(file, 'utf8')) as Content
  const changed = change(content)
  if (isDeepStrictEqual(content, changed)) return
  if (!process.argv.includes('--check')) return writeFile(file, `${JSON.stringify(changed, undefined, 2)}\n`)
  console.error(`${file} does not list the entry points that the descriptors name. Run npm run generate.`)
  process.exitCode = 1
}

const entryPoints = entryPointsOf(await readBuiltIns())
await update<object>('package.json', (content) => ({ ...content, exports: exportsOf(entryPoints) }))
await update<{ compilerOptions: object }>('tsconfig.json', (content) => ({
  ...content,
  compilerOptions: { ...content.compilerOptions, paths: pathsOf(entryPoints) },
}))
