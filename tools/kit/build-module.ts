import { existsSync, readdirSync, statSync } from 'node:fs'
import { mkdir, readFile, realpath, rename, rm, writeFile } from 'node:fs/promises'
import { dirname, join, relative, resolve, sep } from 'node:path'
import type { Hex } from '../../base/bytes.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { type Files, hashFiles, readFolder } from '../../runtime/host/measurement/files.js'
import { BUILD_FOLDER, isBuiltFile } from '../../runtime/plan/build-folder.js'
import { type Bundle, Bundler } from '../../runtime/plan/bundling/bundler.js'
import { DESCRIPTOR_FILE, hasDescriptor } from '../../runtime/plan/descriptors/descriptor.js'
import { BUILT_FORMAT, bundleModule, HOOKS_FOLDER, readHooksCode } from '../../runtime/plan/module-code.js'
import { BUILT_MARKER, findSource, type ModuleSource } from '../../runtime/plan/module-source.js'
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
 * @param project A folder with a descriptor, a `module.ts` or an `index.ts`, or the entry file itself.
 * @example
 * const { hash, path } = await buildModule('my-module')
 */
export async function buildModule(
  project: string,
  options: { readonly out?: string | undefined } = {},
): Promise<BuiltModule> {
  if (!existsSync(project)) throw new CodedError('MODULE_INVALID', `${project} does not exist.`)
  const real = await realpath(project)
  const { source, entry, folder } = await findProject(project, real)
  const { bundle, planning } = await bundleProject(source, folder).catch((error: unknown) => {
    throw new CodedError('MODULE_INVALID', `${project} cannot be built: ${messageOf(error).replace(/\.$/, '')}.`)
  })
  const path = resolve(options.out ?? join(folder, 'dist'))
  const lines = { ...bundle.lines, sources: bundle.lines.sources.map((file) => portable(file, folder, path)) }
  const files = new Map([...bundle.files, ...planning])
  const marker = { format: BUILT_FORMAT, files: [...files.keys()].sort(), lines }
  await replaceFolder(path, files.set(BUILT_MARKER, Buffer.from(JSON.stringify(marker))))
  return { hash: hashFiles(bundle.files), path, warnings: await warningsOf(bundle, entry, folder) }
}

type Unbuilt = Exclude<ModuleSource, { kind: 'built' }>

async function findProject(project: string, real: string): Promise<{ source: Unbuilt; entry: string; folder: string }> {
  const isFolder = statSync(real).isDirectory()
  const found = !isFolder || hasDescriptor(real) ? await findSource(real, real) : undefined
  if (found?.kind === 'described')
    return { source: found, entry: join(found.folder, found.descriptor.entry), folder: found.folder }
  const entry = isFolder ? ENTRIES.map((name) => join(real, name)).find(existsSync) : real
  if (!entry)
    throw new CodedError('MODULE_INVALID', `${project} has none of ${ENTRIES.join(', ')}. Name the entry file.`)
  return { source: { kind: 'plain', entry }, entry, folder: isFolder ? real : dirname(real) }
}

/** `planning` is the descriptor and its hooks, which lie in the built folder and are no part of its hash. */
async function bundleProject(source: Unbuilt, folder: string): Promise<{ bundle: Bundle; planning: Files }> {
  const bundler = new Bundler()
  try {
    const bundle = await bundleModule(source, folder, bundler)
    const planning = new Map<string, Uint8Array>()
    if (source.descriptor) planning.set(DESCRIPTOR_FILE, await readFile(join(folder, DESCRIPTOR_FILE)))
    const hooks = await readHooksCode(source, folder, bundler)
    for (const [name, bytes] of hooks?.files ?? []) planning.set(`${HOOKS_FOLDER}/${name}`, bytes)
    return { bundle, planning }
  } finally {
    await bundler.close()
  }
}

/** As seen from `out`, with no trace of where packages are installed. */
function portable(file: string, folder: string, out: string): string {
  const inPackage = isBuiltFile(file)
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
