// The entry points that modules import. A module's bundler keeps or drops whole files, so each source file becomes a
// chunk of its own, and each entry point only passes on their exports. A module that takes one function from
// `redoubt/ethereum` then bundles no SSZ and no native code.
import { readFile, rm, writeFile } from 'node:fs/promises'
import type { Metafile, Plugin } from 'esbuild'
import { bundleEsm, REQUIRE_BANNER } from './bundle-options.js'
import { type EntryPoint, outputOf } from './entry-points.js'

const PIECES = 'dist/pieces'
const WRAPPER = 'wrapper'

/** With a wrapper as the entry, an entry point's source is a file like any other. */
const wrappers: Plugin = {
  name: WRAPPER,
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^wrapper:/ }, ({ path }) => ({ namespace: WRAPPER, path: path.slice(WRAPPER.length + 1) }))
    onLoad({ filter: /./, namespace: WRAPPER }, ({ path }) => ({
      contents: `export * from './${path}'`,
      resolveDir: '.',
    }))
  },
}

export async function bundleSdk(all: readonly EntryPoint[]): Promise<Metafile> {
  const entryPoints = all.filter(({ bundle }) => bundle === 'sdk')
  const sources = entryPoints.map(({ source }) => source)
  const { inputs } = await bundleEsm({ entryPoints: sources, outdir: PIECES, packages: 'external', write: false })
  // The verifier is used whole or not at all.
  const pieces = Object.keys(inputs).filter((file) => !file.startsWith('attestation/') && !file.endsWith('/index.ts'))
  const metafile = await bundleEsm({
    // esbuild gives a file its own chunk only if it is an entry.
    entryPoints: [
      ...entryPoints.map(({ name, source }) => ({ in: `${WRAPPER}:${source}`, out: name })),
      ...pieces.map((file, at) => ({ in: file, out: `pieces/${at}` })),
    ],
    outdir: 'dist',
    splitting: true,
    chunkNames: 'sdk/[hash]',
    plugins: [wrappers],
  })
  await rm(PIECES, { recursive: true })
  const entryFiles = entryPoints.map(outputOf)
  for (const file of Object.keys(metafile.outputs).filter((each) => !each.startsWith(PIECES))) {
    const code = withoutUnusedBanner(await readFile(file, 'utf8'))
    await writeFile(file, entryFiles.includes(file) ? asReExports(withoutBareImports(code)) : code)
  }
  return metafile
}

function withoutUnusedBanner(code: string): string {
  const rest = code.slice(REQUIRE_BANNER.length + 1)
  return /\brequire\b/.test(rest) ? code : rest
}

/** An entry would load every chunk that it could reach. None has side effects, and each imports what it needs. */
function withoutBareImports(code: string): string {
  return code.replace(/^import "\.\/sdk\/[^"]+";\n/gm, '')
}

/** esbuild imports each name and then exports it, which to a bundler is a use of every one. */
function asReExports(code: string): string {
  const listOf = (names: string): string[] => names.split(',').map((name) => name.trim())
  const chunkOf = new Map<string, string>()
  for (const [, names = '', chunk = ''] of code.matchAll(/^import \{([^}]*)\} from ("\.\/sdk\/[^"]+");$/gm)) {
    for (const name of listOf(names)) chunkOf.set(name, chunk)
  }
  return code.replace(/^export \{([^}]+)\};$/m, (_, names: string) => {
    const lines = listOf(names).map((name) => {
      const chunk = chunkOf.get(name.split(' as ')[0] ?? '')
      return chunk ? `export { ${name} } from ${chunk};` : `export { ${name} };`
    })
    return lines.join('\n')
  })
}
