/** A layer may import from those before it, and from none after it. */
const LAYERS = ['base', 'attestation', 'runtime', 'ethereum', 'modules', 'image', 'tools']

const rule = (name, from, to) => ({ name, severity: 'error', from, to })
const anyOf = (folders) => `^(${folders.join('|')})/`

module.exports = {
  forbidden: [
    ...LAYERS.slice(0, -1).map((layer, at) =>
      rule(`${layer}-imports-no-later-layer`, { path: `^${layer}/` }, { path: anyOf(LAYERS.slice(at + 1)) }),
    ),
    rule('no-circle', {}, { circular: true }),
    rule(
      'an-enclave-holds-no-planning',
      { path: '^(runtime/(?!plan/)|image/init/)' },
      { path: '^(runtime/plan/|image/(build|measure|qemu|deploy)/)' },
    ),
    rule('the-module-api-holds-no-host-code', { path: '^runtime/module/' }, { path: '^runtime/(?!module/)' }),
    rule('ethereum-holds-no-host-code', { path: '^ethereum/' }, { path: '^runtime/(?!module/)' }),
    rule(
      'modules-import-only-entry-points-and-contracts',
      { path: '^modules/([^/]+)/' },
      {
        path: anyOf(LAYERS),
        pathNot:
          '^(modules/$1/|modules/[^/]+/(contract|index)\\.ts$|(runtime/module|ethereum|attestation)/index\\.ts$)',
      },
    ),
    rule(
      'modules-import-those-by-their-published-names',
      { path: '^modules/([^/]+)/' },
      { path: anyOf(LAYERS), pathNot: '^modules/$1/', dependencyTypesNot: ['aliased'] },
    ),
    rule('nothing-imports-the-commands', { pathNot: '^tools/cli/' }, { path: '^tools/cli/' }),
    rule('nothing-imports-the-build', { pathNot: '^tools/build/' }, { path: '^tools/build/' }),
    rule('source-imports-no-test', {}, { path: '^(test|examples)/' }),
    rule('every-library-is-in-package-json', {}, { path: '^node_modules/', dependencyTypesNot: ['npm', 'npm-dev'] }),
    rule('everything-resolves', {}, { couldNotResolve: true }),
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsConfig: { fileName: 'tsconfig.json' },
    tsPreCompilationDeps: true,
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'require', 'node', 'default'] },
  },
}
