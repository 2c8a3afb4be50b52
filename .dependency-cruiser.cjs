// Imports run one way: cli, testing → kit → compat, image, devnet → modules → runtime → attestation.
const rule = (name, from, to) => ({ name, severity: 'error', from, to })

module.exports = {
  forbidden: [
    rule(
      'attestation-stands-alone',
      { path: '^attestation/' },
      { path: '^(index\\.ts|runtime|modules|compat|image|devnet|kit|testing|cli)' },
    ),
    rule(
      'runtime-knows-no-module',
      { path: '^runtime/' },
      { path: '^(index\\.ts|modules|compat|image|devnet|kit|testing|cli)' },
    ),
    rule('module-api-holds-no-host-code', { path: '^runtime/module/' }, { path: '^runtime/(?!module/)' }),
    rule(
      'modules-use-the-public-api',
      { path: '^modules/' },
      {
        path: '^(index\\.ts|attestation|runtime|compat|image|devnet|kit|testing|cli)',
        pathNot: '^(runtime/module|attestation)/index\\.ts$',
      },
    ),
    rule(
      'modules-share-only-contracts',
      { path: '^modules/([^/]+)/' },
      { path: '^modules/', pathNot: '^modules/($1/|ethereum/|[^/]+/contract\\.ts$)' },
    ),
    rule('nothing-imports-the-cli', { pathNot: '^cli/' }, { path: '^cli/' }),
    rule('source-imports-no-test', {}, { path: '^(test|examples|scripts)/' }),
    rule('no-cycles', {}, { circular: true, viaOnly: { dependencyTypesNot: ['type-only'] } }),
    rule('no-development-dependency', {}, { dependencyTypes: ['npm-dev'] }),
    rule('everything-resolves', {}, { couldNotResolve: true }),
  ],
  options: {
    doNotFollow: { path: 'node_modules' },
    tsConfig: { fileName: 'tsconfig.json' },
    tsPreCompilationDeps: true,
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'require', 'node', 'default'] },
  },
}
