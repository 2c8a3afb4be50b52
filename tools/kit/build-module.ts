import { existsSync, readdirSync, statSync } from 'node:fs'
import { mkdir, readFile, realpath, rename, rm, writeFile } from 'node:fs/promises'
import { dirname, join, relative, resolve, sep } from 'node:path'
import type { Hex } from '../../base/bytes.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { type Files, hashFiles, readFolder } from '../../runtime/host/measurement/files.js'
import { BUILD_FOLDER } from '../../runtime/host/measurement/runtime-code.js'
import { type Bundle, Bundler } from '../../runtime/plan/bundling/bundler.js'
import { BUILT_FORMAT, BUILT_MARKER } from '../../runtime/plan/module-code.js'
import { entryBeside } from './project.js'

const ENTRIES = ['module', 'src/module', 'index', 'src/index'].flatMap((stem) => [`${stem}.ts`, `${stem}.js`])

export type BuiltModule = {
  /** What `inspect` and `attest` show for it, whether the manifest names the source or the built folder. */
  readonly hash: Hex
  readonly path: string
  /** What in it the sandbox would deny. */
  readonly warnings: readonly string[]
}

/**
 * Bundles a module, with its dependencies, into a folder that a manifest's `source` can name.
 *
 * @param project A folder with a `module.ts` or an `index.ts`, or the entry file itself.
 * @example
 * const { hash, path } = await buildModule('my-module')
 */
export async function buildModule(
  project: string,
  options: { readonly out?: string | undefined } = {},
): Promise<BuiltModule> {
  if (!existsSync(project)) throw new CodedError('MODULE_INVALID', `${project} does not exist.`)
  const real = await realpath(project)
  const isFolder = statSync(real).isDirectory()
  const entry = isFolder ? ENTRIES.map((name) => join(real, name)).find(existsSync) : real
  if (!entry)
    throw new CodedError('MODULE_INVALID', `${project} has none of ${ENTRIES.join(', ')}. Name the entry file.`)
  const folder = isFolder ? real : dirname(real)

  const bundler = new Bundler()
  const bundle = await bundler
    .bundle(entry, folder)
    .catch((error: unknown) => {
      throw new CodedError('MODULE_INVALID', `${project} cannot be built: ${messageOf(error).replace(/\.$/, '')}.`)
    })
    .finally(() => bundler.close())
  const path = resolve(options.out ?? join(folder, 'dist'))
  const lines = { ...bundle.lines, sources: bundle.lines.sources.map((file) => portable(file, folder, path)) }
  await replaceFolder(
    path,
    new Map([
      ...bundle.files,
      [
        BUILT_MARKER,
        Buffer.from(JSON.stringify({ format: BUILT_FORMAT, files: [...bundle.files.keys()].sort(), lines })),
      ],
    ]),
  )
  return { hash: hashFiles(bundle.files), path, warnings: await warningsOf(bundle, entry, folder) }
}

/** As seen from `out`, with no trace of where packages are installed. */
function portable(file: string, folder: string, out: string): string {
  const inPackage =
    dirname(file) === BUILD_FOLDER
      ? join('redoubt/dist', relative(BUILD_FOLDER, file))
      : /.*node_modules[\\/](.*)/.exec(file)?.[1]
  return relative(out, inPackage ? join(folder, 'node_modules', inPackage) : file).replaceAll(sep, '/')
}

async function warningsOf({ findings, warnings }: Bundle, entry: string, folder: string): Promise<string[]> {
  const granted = (await entryBeside(entry, folder).catch(() => undefined))?.entry.connect ?? []
  const own = [...findings]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .flatMap(([file, found]) =>
      found.flatMap(({ line, advice, target: url }) => {
        const place = `${relative(folder, file)}, line ${line}`
        if (url === undefined || !URL.canParse(url)) return url ? [] : `${place}: ${advice}.`
        const { hostname, port, protocol } = new URL(url)
        const target = `${hostname}:${port || (protocol.endsWith('s:') && protocol !== 'ws:' ? 443 : 80)}`
        return granted.includes(target) ? [] : `${place}: ${advice}: add "${target}" to its connect.`
      }),
    )
  return [...own, ...warnings.map((warning) => `${warning}.`)]
}

async function foreignFiles(out: string): Promise<string[]> {
  if (readdirSync(out).length === 0) return []
  const { files = [] } = JSON.parse(await readFile(join(out, BUILT_MARKER), 'utf8')) as { files?: string[] }
  return [...(await readFolder(out)).keys()].filter((name) => name !== BUILT_MARKER && !files.includes(name))
}

/** Only an earlier build is replaced, and only once the new one is whole. */
async function replaceFolder(out: string, files: Files): Promise<void> {
  const [foreign] = existsSync(out) ? await foreignFiles(out).catch(() => ['something other than a built module']) : []
  if (foreign)
    throw new CodedError(
      'FILE_UNWRITABLE',
      `${out} holds ${foreign}, which a build would remove. Name another folder with --out.`,
    )
  const draft = `${out}.${process.pid}.partial`
  try {
    for (const [name, bytes] of files) {
      await mkdir(dirname(join(draft, name)), { recursive: true })
      await writeFile(join(draft, name), bytes)
    }
    await rm(out, { recursive: true, force: true })
    await rename(draft, out)
  } catch (error) {
    await rm(draft, { recursive: true, force: true }).catch(() => {})
    throw new CodedError('FILE_UNWRITABLE', `Cannot write to ${out}: ${messageOf(error)}.`, { cause: error })
  }
}
