// Edits a copy of the source and builds it again, to see which edits reach a workload ID.
import { execFile } from 'node:child_process'
import { appendFileSync, cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { afterAll, beforeAll, expect, test } from 'vitest'
import { redoubt } from '../support/commands.js'
import { makeFolder, ROOT, removeFolder } from '../support/folders.js'

const SOURCES = ['base', 'attestation', 'runtime', 'ethereum', 'modules', 'image', 'tools']
const SETTINGS = ['package.json', 'package-lock.json', 'tsconfig.json']
const SIGNER_ONLY = `name = "signer-only"
[control]
listen = "127.0.0.1:0"
[modules.signer]
use = "signer"
config = { chain = "mainnet" }
`

const copy = makeFolder({ 'redoubt.toml': SIGNER_ONLY })
let unedited = ''

async function buildAndInspect() {
  await promisify(execFile)('npm', ['run', '--silent', 'build', '--', '--if-changed'], { cwd: copy })
  const command = [process.execPath, join(copy, 'dist/cli.js')]
  const { workloadId } = (await redoubt(['inspect', 'redoubt.toml', '--json'], { command, cwd: copy })).json()
  expect(workloadId).toMatch(/^0x[0-9a-f]{64}$/)
  return workloadId
}

/** Adds a statement that no bundler may drop, and gives the text by which to find it in the build. */
function edit(file) {
  const mark = `edited:${file}`
  appendFileSync(join(copy, file), `\nif (process.argv.includes('${mark}')) process.exit(3)\n`)
  return mark
}

function builtCode() {
  const files = readdirSync(join(copy, 'dist'), { recursive: true }).filter((file) => /\.[cm]?js$/.test(file))
  return files.map((file) => readFileSync(join(copy, 'dist', file), 'utf8')).join()
}

beforeAll(async () => {
  for (const path of [...SOURCES, ...SETTINGS]) cpSync(join(ROOT, path), join(copy, path), { recursive: true })
  symlinkSync(join(ROOT, 'node_modules'), join(copy, 'node_modules'))
  unedited = await buildAndInspect()
}, 300_000)
afterAll(() => removeFolder(copy))

test("editing a command, the planner, QEMU's or Kubernetes' code or another module leaves a signer's workload ID", async () => {
  const marks = [
    'tools/cli/commands/inspect.ts',
    'runtime/plan/manifest/read.ts',
    'runtime/plan/bundling/bundler.ts',
    'image/qemu/boot.ts',
    'image/deploy/kubernetes/objects.ts',
    'modules/pbs/module.ts',
    'modules/pbs/settings.ts',
    'modules/builder/hooks.ts',
  ].map(edit)
  expect(await buildAndInspect()).toBe(unedited)
  const code = builtCode()
  expect(marks.filter((mark) => !code.includes(mark))).toEqual([])
})

test("editing the sandbox, the fleet's code or the signer changes it", { timeout: 300_000 }, async () => {
  const seen = [unedited]
  for (const file of ['runtime/sandbox/seccomp-rules.ts', 'runtime/fleet/fleet.ts', 'modules/signer/module.ts']) {
    edit(file)
    const workloadId = await buildAndInspect()
    expect(seen, file).not.toContain(workloadId)
    seen.push(workloadId)
  }
})
