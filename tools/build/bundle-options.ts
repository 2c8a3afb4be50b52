// What every bundle has in common.
import { readFileSync } from 'node:fs'
import { type BuildOptions, build, type Metafile, type Plugin } from 'esbuild'

/** The packages of native code that modules use, by the name that the binary gets beside a built-in module. */
export const ADDONS: Readonly<Record<string, string>> = {
  'blst.node': '@chainsafe/blst',
  'secp256k1.node': 'secp256k1',
  'kzg.node': '@crate-crypto/node-eth-kzg',
}

/** Packages with binaries cannot be bundled, and are the package's dependencies. */
const NOT_BUNDLED = ['koffi', 'esbuild', '@bokuweb/zstd-wasm', ...Object.values(ADDONS)]

const { version } = JSON.parse(readFileSync('package.json', 'utf8')) as { version: string }

const SHARED = {
  bundle: true,
  platform: 'node',
  target: 'node20',
  metafile: true,
  logLevel: 'warning',
  external: NOT_BUNDLED,
  define: { BUILT_VERSION: JSON.stringify(version) },
} satisfies BuildOptions

/** CommonJS libraries expect `require`, which an ES module lacks. */
export const REQUIRE_BANNER =
  "import { createRequire as __require_ } from 'node:module'; var require = __require_(import.meta.url);"

export async function bundleEsm(options: BuildOptions): Promise<Metafile> {
  return (await build({ ...SHARED, format: 'esm', banner: { js: REQUIRE_BANNER }, ...options })).metafile as Metafile
}

export async function bundleCommonJs(entry: string, outfile: string): Promise<Metafile> {
  return (await build({ ...SHARED, format: 'cjs', entryPoints: [entry], outfile })).metafile
}

/** Leaves imports that match `filter` to another bundle, at the path that `target` gives. */
export function importFrom(filter: RegExp, target: (specifier: string) => string | undefined): Plugin {
  return {
    name: 'import-from',
    setup({ onResolve }) {
      onResolve({ filter }, ({ path: specifier }) => {
        const path = target(specifier)
        return path === undefined ? undefined : { path, external: true }
      })
    },
  }
}
