import { defineConfig } from 'vitest/config'

// Time-outs only catch hangs: most tests start real processes, and speed is the benchmarks' business.
const shared = { testTimeout: 90_000, hookTimeout: 90_000, server: { deps: { external: [/\/dist\//] } } }

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      {
        test: {
          ...shared,
          name: 'main',
          include: ['test/**/*.test.ts'],
          exclude: ['test/conformance/**', 'test/system/**'],
        },
      },
      { test: { ...shared, name: 'conformance', include: ['test/conformance/**/*.test.ts'] } },
      { test: { ...shared, name: 'system', include: ['test/system/**/*.test.ts'] } },
    ],
  },
})
