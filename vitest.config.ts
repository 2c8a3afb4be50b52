import { readFileSync } from 'node:fs'
import { fileURLToPath } from 'node:url'
import { defineConfig } from 'vitest/config'

// Time-outs only catch hangs: most tests start real processes, and speed is the benchmarks' business.
const shared = { testTimeout: 90_000, hookTimeout: 90_000, server: { deps: { external: [/\/dist\//] } } }
const tier = (name, more = {}) => ({ test: { ...shared, name, include: [`test/${name}/**/*.test.ts`], ...more } })

// Loading the libraries anew for each file would take a good part of the run.
const sharingWorkers = {
  isolate: false,
  setupFiles: ['test/support/between-tests.ts'],
  execArgv: ['--max-semi-space-size=64'],
}

const twoAtOnce = { maxWorkers: 2, sequence: { groupOrder: 2 } }

// Unit tests need no build, so for them each entry point is its source.
const { paths } = JSON.parse(readFileSync(new URL('tsconfig.json', import.meta.url), 'utf8')).compilerOptions
const alias = Object.entries(paths).map(([name, [source]]) => ({
  find: new RegExp(`^${name}$`),
  replacement: fileURLToPath(new URL(source, import.meta.url)),
}))

export default defineConfig({
  test: {
    // One more than two cores, since a test often waits for a process or the disk.
    maxWorkers: 3,
    projects: [
      { ...tier('unit', { ...sharingWorkers, alias }), define: { BUILT_VERSION: '"0.0.0"' } },
      // After the unit tests, so that a worker need not change from one tier to the other.
      tier('integration', { ...sharingWorkers, sequence: { groupOrder: 1 } }),
      tier('conformance', twoAtOnce),
      tier('system', twoAtOnce),
      tier('soak', { include: ['test/bench/*.soak.ts'] }),
    ],
  },
})
