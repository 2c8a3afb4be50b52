import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { copyFileSync, cpSync, linkSync, mkdirSync, readdirSync, realpathSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { stringify } from 'smol-toml'
import { afterAll, beforeAll, describe, onTestFinished } from 'vitest'
import { driverFor, PUPPET_SOURCE } from './enclaves.js'
import { folderWith, makeFolder, ROOT, removeFolder } from './folders.js'

const NOBODY = 65534
const thisUser = { command: [process.execPath, join(ROOT, 'dist/cli.js')] }

function start(args, { command: [program, ...first] = thisUser.command, env, ...options } = {}) {
  return spawn(program, [...first, ...args], { env: { ...process.env, ...env }, ...options })
}

/** Runs `redoubt` to its end. */
export async function redoubt(args, { input, ...options } = {}) {
  const child = start(args, options)
  child.stdin.on('error', () => {}).end(input)
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')])
  return { code, stdout, stderr, json: () => JSON.parse(stdout) }
}

/** Writes a manifest object as TOML, in a folder that any user can read. */
export function manifestFile(manifest, files = {}) {
  return writeManifest(folderWith(files), manifest)
}

function writeManifest(folder, manifest) {
  cpSync(PUPPET_SOURCE, join(folder, 'puppet.js'))
  const file = join(folder, 'redoubt.toml')
  writeFileSync(file, stringify(manifest).replaceAll(PUPPET_SOURCE, './puppet.js'))
  return file
}

/** `redoubt run`, up to its ready line. It is stopped when the test ends. */
export function runHost(file, { flags = ['--platform', 'sim-tdx'], ...options } = {}) {
  return runUntilReady(['run', file, '--json', ...flags], options)
}

/** The same on `sim-tdx`, for all the tests of a suite. The object is filled in before the first of them. */
export function sharedHost(manifest, optionsOf = () => ({})) {
  const host = {}
  const steps = []
  beforeAll(async () => {
    const folder = makeFolder()
    steps.push(() => removeFolder(folder))
    const args = ['run', writeManifest(folder, manifest), '--json', '--platform', 'sim-tdx']
    Object.assign(host, await runUntilReady(args, optionsOf(), (stop) => steps.unshift(stop)))
  })
  afterAll(async () => {
    for (const step of steps) await step()
  })
  return host
}

export async function runUntilReady(args, options, atEnd = onTestFinished) {
  const child = start(args, options)
  const exited = once(child, 'close').then(([code, signal]) => code ?? signal)
  atEnd(async () => {
    child.kill('SIGTERM')
    await exited
  })
  const logs = []
  createInterface(child.stderr).on('line', (line) => logs.push(JSON.parse(line)))
  const [line] = await Promise.race([once(createInterface(child.stdout), 'line'), exited.then(() => ['{}'])])
  const ready = JSON.parse(line)
  if (ready.event !== 'ready') throw new Error(`No ready line: ${line} ${JSON.stringify(logs)}`)
  return { child, exited, ready, ...ready, ...driverFor(ready, logs) }
}

/** Hard links, or copies where the two lie on different file systems. */
function linkTree(from, to) {
  if (statSync(from).isDirectory()) {
    for (const name of readdirSync(from)) linkTree(join(from, name), join(to, name))
    return
  }
  mkdirSync(dirname(to), { recursive: true })
  try {
    linkSync(realpathSync(from), to)
  } catch {
    copyFileSync(from, to)
  }
}

/**
 * Runs `suite` as root and as an ordinary user, each with the options that start a command as that user. Without root
 * only the second can run, and the first is reported as skipped.
 */
export function describeForEachUser(name, suite) {
  const isRoot = process.getuid() === 0
  describe.skipIf(!isRoot)(`${name}, as root`, () => suite(thisUser, true))
  describe(`${name}, as an ordinary user`, () => {
    const user = { ...thisUser }
    let copy = ''
    beforeAll(() => {
      if (!isRoot) return
      // The checkout, and Node itself, may lie where only root can read.
      copy = makeFolder()
      const packages = [
        'koffi',
        '@koromix',
        'esbuild',
        '@esbuild',
        '@chainsafe/blst',
        '@chainsafe/blst-linux-x64-gnu',
        'secp256k1',
      ].map((each) => `node_modules/${each}`)
      for (const path of ['package.json', 'dist', ...packages]) linkTree(join(ROOT, path), join(copy, path))
      linkTree(process.execPath, join(copy, 'node'))
      Object.assign(user, {
        command: [join(copy, 'node'), join(copy, 'dist/cli.js')],
        uid: NOBODY,
        gid: NOBODY,
        cwd: copy,
      })
    })
    afterAll(() => copy && removeFolder(copy))
    suite(user, false)
  })
}
