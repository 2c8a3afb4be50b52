// What runs in an enclave. Each part is bundled alone, so that an edit to anything else leaves its bytes as they are.
import type { Metafile, Plugin } from 'esbuild'
import { threadFileOf } from '../../runtime/plan/descriptors/descriptor.js'
import { GUEST_FILES, MODULE_ENTRY } from '../../runtime/sandbox/launch-plan.js'
import { ADDONS, bundleCommonJs, bundleEsm } from './bundle-options.js'
import type { BuiltIn } from './entry-points.js'

const GUEST_ENTRIES = {
  [GUEST_FILES.launcher]: 'runtime/sandbox/launcher.ts',
  [GUEST_FILES.programLauncher]: 'runtime/sandbox/program-launcher.ts',
  [GUEST_FILES.guest]: 'runtime/guest/main.ts',
  [GUEST_FILES.metrics]: 'prom-client',
}

/** For the binaries that need their package's own JavaScript around them. */
const WRAPPERS: Readonly<Record<string, string>> = {
  'secp256k1.node': "require('secp256k1/lib')(new (require('./secp256k1.node').Secp256k1)())",
}

/** Points a package at its binary, which the planner puts beside the module, in place of the package's own loader. */
const addonsBeside: Plugin = {
  name: 'addons',
  setup({ onResolve, onLoad }) {
    for (const [file, owner] of Object.entries(ADDONS)) {
      onResolve({ filter: new RegExp(`^${owner}$`) }, () => ({ namespace: 'addon', path: file }))
    }
    onResolve({ filter: /\.node$/, namespace: 'addon' }, ({ path }) => ({ path, external: true }))
    onLoad({ filter: /./, namespace: 'addon' }, ({ path }) => ({
      contents: `module.exports = ${WRAPPERS[path] ?? `require('./${path}')`}`,
      resolveDir: '.',
    }))
  },
}

/** The tools start `host.js` with a plan, and an image starts `image-host.js`. What a manifest may not need is split off. */
export function bundleHost(): Promise<Metafile> {
  const entryPoints = { host: 'runtime/host/enclave.ts', 'image-host': 'image/init/host.ts' }
  return bundleEsm({ entryPoints, outdir: 'dist/host', splitting: true })
}

export function bundleGuest(): Promise<Metafile[]> {
  return Promise.all(
    Object.entries(GUEST_ENTRIES).map(([file, entry]) => bundleCommonJs(entry, `dist/host/guest/${file}`)),
  )
}

export function bundleInit(): Promise<Metafile> {
  return bundleEsm({ entryPoints: { init: 'image/init/main.ts' }, outdir: 'dist/init', splitting: true })
}

export function bundleWarden(): Promise<Metafile> {
  return bundleEsm({ entryPoints: ['runtime/program/module.ts'], outfile: `dist/program/${MODULE_ENTRY}` })
}

export function bundleBuiltIn({ name, descriptor }: BuiltIn): Promise<Metafile[]> {
  const bundle = (source: string, file: string): Promise<Metafile> =>
    bundleEsm({
      entryPoints: [`modules/${name}/${source}`],
      outfile: `dist/modules/${name}/${file}`,
      plugins: [addonsBeside],
      external: [],
    })
  const threads = descriptor.threads.map((thread) => bundle(thread, threadFileOf(thread)))
  return Promise.all([bundle(descriptor.entry, MODULE_ENTRY), ...threads])
}

/** The addons that these bundles load, with their packages. */
export function addonsOf(metafiles: readonly Metafile[]): Record<string, string> {
  const outputs = metafiles.flatMap(({ outputs }) => Object.values(outputs))
  const imported = new Set(outputs.flatMap(({ imports }) => imports.map(({ path }) => path)))
  return Object.fromEntries(Object.entries(ADDONS).filter(([file]) => imported.has(`./${file}`)))
}
