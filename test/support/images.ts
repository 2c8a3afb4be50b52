import { join } from 'node:path'
import { expect } from 'vitest'
import { manifestFile, redoubt, runUntilReady } from './commands.js'
import { manifestOf, puppet } from './enclaves.js'
import { folderWith } from './folders.js'

/** Emulation is slow. As everywhere, the limit only turns a hang into a failure. */
export const SLOW = { timeout: 900_000 }

/** Firmware and machine values that are nobody's. */
export const MACHINE = ['--mrtd', '11'.repeat(48), '--rtmr0', '22'.repeat(48)]

export const openPuppet = (port, entry = {}) =>
  puppet({ ...entry, listen: { puppet: { address: `0.0.0.0:${port}` }, ...entry.listen } })
export const imageManifest = (modules, rest = {}) =>
  manifestOf(modules, { control: { listen: '0.0.0.0:7936' }, ...rest })

async function succeed(args, options) {
  const result = await redoubt([...args, '--json'], options)
  expect(result.code, result.stdout + result.stderr).toBe(0)
  return result.json()
}

export async function build(manifest, target, flags = [], { out = join(folderWith(), 'image'), ...options } = {}) {
  const file = typeof manifest === 'string' ? manifest : manifestFile(manifest)
  const built = await succeed(['image', 'build', file, '--target', target, '--out', out, ...flags], options)
  return { ...built, out, pathOf: (ending) => built.files.find(({ name }) => name.endsWith(ending)).path }
}

export const measure = (path, flags = []) => succeed(['image', 'measure', path, ...flags])

/** Under emulation, with no way out of the guest. */
export const bootArguments = (folder, flags = []) => [
  'image',
  'boot',
  folder,
  '--json',
  '--isolated',
  '--accelerator',
  'emulated',
  ...flags,
]
export const bootGuest = (folder, flags) => runUntilReady(bootArguments(folder, flags))
