// Bundles the package into dist/. Libraries are bundled too, so the runtime's measurement covers them and does not
// depend on which versions an installation happened to resolve.
import { chmod, readdir, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { type BuildOptions, build, type Plugin } from 'esbuild'
import { builtIns } from '../../modules/index.js'
import { GUEST_FILES, MODULE_ENTRY } from '../../runtime/sandbox/launch-plan.js'
import { writeContracts } from './contracts.js'
import { licencesOf, partsOf } from './third-parties.js'

const shared = { bundle: true, platform: 'node', target: 'node20', metafile: true, logLevel: 'warning' } as const

const esm: BuildOptions = {
  ...shared,
  format: 'esm',
  banner: {
    js: "import { createRequire as __require_ } from 'node:module'; var require = __require_(import.meta.url);",
  },
}

/** For the binaries that need their package's own JavaScript around them. */
const WRAPPERS: Readonly<Record<string, string>> = {
  'secp256k1.node': "require('secp256k1/lib')(new (require('./secp256k1.node').Secp256k1)())",
}

/** Tools that no enclave needs. Each is a bundle of its own, outside the host's code and its measurement. */
const TOOLS = {
  assertions: 'modules/builder/assertions/index.ts',
  devnet: 'tools/devnet/index.ts',
  commitments: 'modules/gateway/index.ts',
  flashtestation: 'modules/flashtestation/index.ts',
}
const NATIVE = [...new Set([...builtIns.values()].flatMap(({ addons }) => Object.values(addons)))]

/** Points a package at its binary, which the host puts beside the module, in place of the package's own loader. */
function addonsBeside(addons: Readonly<Record<string, string>>): Plugin {
  return {
    name: 'addons',
    setup({ onResolve, onLoad }) {
      for (const [file, owner] of Object.entries(addons)) {
        onResolve({ filter: new RegExp(`^${owner}$`) }, () => ({ namespace: 'addon', path: file }))
      }
      onResolve({ filter: /\.node$/, namespace: 'addon' }, ({ path }) => ({ path, external: true }))
      onLoad({ filter: /./, namespace: 'addon' }, ({ path }) => ({
        contents: `module.exports = ${WRAPPERS[path] ?? `require('./${path}')`}`,
        resolveDir: '.',
      }))
    },
  }
}

/** A tool uses the host's own copy of these, so that their errors are of one class. */
const sharingHost: Plugin = {
  name: 'sharing-host',
  setup: ({ onResolve }) =>
    onResolve({ filter: /^redoubt(\/attestation)?$/ }, ({ path }) => ({
      path: `../${path.split('/')[1] ?? 'index'}.js`,
      external: true,
    })),
}

// The type declarations come from tsc, which is slower and runs only in `prepare`.
for (const name of await readdir('dist').catch(() => [])) {
  if (name !== 'types') await rm(join('dist', name), { recursive: true })
}

const results = await Promise.all([
  build({
    ...esm,
    entryPoints: {
      index: 'tools/index.ts',
      attestation: 'attestation/index.ts',
      cli: 'tools/cli/main.ts',
      image: 'image/index.ts',
      testing: 'tools/testing/index.ts',
      init: 'image/init/main.ts',
      host: 'image/init/host.ts',
    },
    outdir: 'dist',
    splitting: true,
    define: { BUILT_VERSION: JSON.stringify(JSON.parse(await readFile('package.json', 'utf8')).version) },
    external: [
      ...NATIVE,
      'koffi',
      'esbuild',
      '@bokuweb/zstd-wasm',
      ...Object.keys(TOOLS).map((name) => `redoubt/${name}`),
    ],
  }),
  ...Object.entries(TOOLS).map(([name, entry]) =>
    build({ ...esm, entryPoints: [entry], outfile: `dist/${name}/index.js`, plugins: [sharingHost], external: NATIVE }),
  ),
  build({ ...esm, entryPoints: ['ethereum/index.ts'], outfile: 'dist/ethereum.js', external: NATIVE }),
  // On its own, because it ends up inside every module that imports it.
  build({ ...shared, format: 'esm', entryPoints: ['runtime/module/index.ts'], outfile: 'dist/module.js' }),
  ...[...builtIns.keys()]
    .filter((name) => !(name in TOOLS))
    .map((name) =>
      build({
        ...shared,
        format: 'esm',
        entryPoints: [`modules/${name}/contract.ts`],
        outfile: `dist/${name}.js`,
        external: NATIVE,
      }),
    ),
  ...Object.entries({
    [GUEST_FILES.launcher]: './runtime/sandbox/launcher.ts',
    [GUEST_FILES.programLauncher]: './runtime/sandbox/program-launcher.ts',
    [GUEST_FILES.guest]: './runtime/guest/main.ts',
    [GUEST_FILES.metrics]: 'prom-client',
  }).map(([file, entry]) => build({ ...shared, format: 'cjs', entryPoints: [entry], outfile: `dist/guest/${file}` })),
  ...Object.entries({ program: 'runtime/program/module.ts', bridge: 'tools/testing/bridge-module.ts' }).map(
    ([name, entry]) =>
      build({ ...esm, entryPoints: [entry], outfile: `dist/${name}/${MODULE_ENTRY}`, external: NATIVE }),
  ),
  ...[...builtIns].flatMap(([name, { addons, threads = [] }]) =>
    [['module', MODULE_ENTRY], ...threads.map((entry) => [entry, `${entry}.mjs`])].map(([entry, file]) =>
      build({
        ...esm,
        entryPoints: [`modules/${name}/${entry}.ts`],
        outfile: `dist/modules/${name}/${file}`,
        plugins: [addonsBeside(addons)],
        external: NATIVE.filter((owner) => !Object.values(addons).includes(owner)),
      }),
    ),
  ),
])
const metafiles = results.flatMap(({ metafile }) => metafile ?? [])
await writeFile('dist/THIRD-PARTY-LICENSES', await licencesOf(metafiles))
await writeFile('dist/parts.json', JSON.stringify(await partsOf(metafiles)))
await writeContracts('dist/contracts')
await chmod('dist/cli.js', 0o755)
