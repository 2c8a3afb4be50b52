import { posix } from 'node:path'
import type { Metafile, Plugin } from 'esbuild'
import { HOOKS_RUNNER } from '../../runtime/plan/descriptors/hooks-protocol.js'
import { MODULE_ENTRY } from '../../runtime/sandbox/launch-plan.js'
import { bundleCommonJs, bundleEsm, importFrom } from './bundle-options.js'
import { type BuiltIn, type EntryPoint, outputOf, specifierOf } from './entry-points.js'

function sourcesByName(entryPoints: readonly EntryPoint[]): Record<string, string> {
  return Object.fromEntries(entryPoints.map(({ name, source }) => [name, source]))
}

/** Imports of these entry points go to their own files, as seen from `folder`. */
function shareEntryPoints(entryPoints: readonly EntryPoint[], folder: string): Plugin {
  return importFrom(/^redoubt(\/|$)/, (specifier) => {
    const entry = entryPoints.find((each) => specifierOf(each) === specifier)
    return entry && `./${posix.relative(folder, outputOf(entry))}`
  })
}

/** The built-in modules' hooks are here too, each loaded only for a manifest that uses it. */
export function bundleTools(all: readonly EntryPoint[], builtIns: readonly BuiltIn[]): Promise<Metafile> {
  const hooks = builtIns.flatMap(({ name, descriptor }) =>
    descriptor.hooks === undefined ? [] : [[`descriptors/${name}`, `modules/${name}/${descriptor.hooks}`]],
  )
  const alone = all.filter(({ bundle }) => bundle === 'alone').map(specifierOf)
  return bundleEsm({
    entryPoints: {
      ...sourcesByName(all.filter(({ bundle }) => bundle === 'tools')),
      ...Object.fromEntries(hooks),
      cli: 'tools/cli/main.ts',
    },
    outdir: 'dist',
    splitting: true,
    plugins: [
      // The host that runs is the bundle that is measured, and no copy of it.
      importFrom(/\/host\/enclave\.js$/, () => './host/host.js'),
      importFrom(/^redoubt\//, (specifier) => (alone.includes(specifier) ? specifier : undefined)),
    ],
  })
}

export function bundleAlone(all: readonly EntryPoint[]): Promise<Metafile[]> {
  const shared = all.filter(({ name }) => name === 'index' || name === 'attestation')
  const bundle = (entry: EntryPoint): Promise<Metafile> => {
    const outfile = outputOf(entry)
    return bundleEsm({
      entryPoints: [entry.source],
      outfile,
      plugins: [shareEntryPoints(shared, posix.dirname(outfile))],
    })
  }
  return Promise.all(all.filter((entry) => entry.bundle === 'alone').map(bundle))
}

/** What the tools start in a sandbox: the runner of a third party's hooks, and the tests' stand-in module. */
export function bundleSandboxedTools(): Promise<Metafile[]> {
  return Promise.all([
    bundleCommonJs('runtime/plan/descriptors/hooks-runner.ts', `dist/${HOOKS_RUNNER}`),
    bundleEsm({ entryPoints: ['tools/testing/bridge-module.ts'], outfile: `dist/bridge/${MODULE_ENTRY}` }),
  ])
}

export function bundleViemCopy(): Promise<Metafile> {
  return bundleEsm({ entryPoints: ['attestation/tls/viem-copy.ts'], outfile: 'dist/viem-copy.js' })
}
