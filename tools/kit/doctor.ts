// What this machine offers. The sandbox is not guessed at: a module and a program are started in it.
import { spawnSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { messageOf } from '../../base/coded-error.js'
import { findFirmware, hasTdx } from '../../image/qemu/arguments.js'
import type { ModuleInput } from '../../runtime/plan/manifest/schema.js'
import { bootEnclave } from '../../runtime/plan/start.js'
import { installedAddon } from '../../runtime/sandbox/koffi-binary.js'
import { landlockAbi } from '../../runtime/sandbox/landlock.js'
import { writeStaticProgram } from '../../runtime/sandbox/static-program.js'
import { loadKernel } from '../../runtime/sandbox/syscalls.js'

export type Finding = {
  readonly name: string
  readonly available: boolean
  readonly found: string
  readonly follows: string
}

type Trial = { readonly confinement?: readonly string[]; readonly memoryLimit?: string; readonly failure?: string }

const DEVICES = [
  ['nitro', '/dev/nsm'],
  ['tdx', '/dev/tdx_guest'],
] as const

function finding(
  name: string,
  found: string | undefined | false,
  ifSo: string,
  missing: string,
  ifNot: string,
): Finding {
  return { name, available: Boolean(found), found: found || missing, follows: found ? ifSo : ifNot }
}

async function tryOut(
  file: string,
  content: Uint8Array | string,
  entry: (path: string) => ModuleInput,
): Promise<Trial> {
  const lines: (Trial & { msg: string })[] = []
  let folder: string | undefined
  try {
    folder = await mkdtemp(join(tmpdir(), 'redoubt-doctor-'))
    await writeFile(join(folder, file), content)
    const manifest = {
      name: 'doctor',
      control: { listen: '127.0.0.1:0' },
      modules: { trial: entry(join(folder, file)) },
    }
    const enclave = await bootEnclave(manifest, {
      platform: 'none',
      log: { write: (line) => lines.push(JSON.parse(line)) },
    })
    await enclave.close()
    return lines.find(({ msg }) => msg === 'Started') ?? {}
  } catch (error) {
    return { failure: messageOf(error) }
  } finally {
    if (folder) await rm(folder, { recursive: true, force: true })
  }
}

function orNothing<Value>(find: () => Value): Value | undefined {
  try {
    return find()
  } catch {
    return undefined
  }
}

function versionOf(program: string): string | undefined {
  const { stdout } = spawnSync(program, ['--version'], { encoding: 'utf8', timeout: 10_000 })
  const version = /\d+\.\d+(\.\d+)?/.exec(stdout ?? '')?.[0]
  return version && `version ${version}`
}

function hardware(): string | undefined {
  const [platform] = DEVICES.find(([, device]) => existsSync(device)) ?? []
  const isAzure = existsSync('/dev/tpmrm0') && existsSync('/sys/bus/vmbus')
  return platform ?? (isAzure ? 'azure-tdx, if this is a confidential machine' : undefined)
}

export async function examineMachine(): Promise<Finding[]> {
  const module = await tryOut('trial.js', 'export default { name: "trial", start() {} }', (source) => ({ source }))
  const program = await tryOut('trial', writeStaticProgram([['pause']]), (path) => ({ program: path }))
  const abi = orNothing(() => landlockAbi(loadKernel(installedAddon() ?? '')))
  return [
    finding(
      'TEE',
      hardware(),
      'Pass it to `run` as --platform.',
      'none',
      'Run with --platform sim-tdx or sim-nitro, which protect nothing. Verifying needs no TEE.',
    ),
    finding(
      'Sandbox',
      module.confinement?.join(', '),
      'The kernel enforces the grants.',
      module.failure ?? 'none',
      'Modules run only with --no-sandbox, and nothing enforces their grants.',
    ),
    finding('Landlock', Boolean(abi) && `ABI ${abi}`, 'The sandbox needs no root.', 'none', 'The sandbox needs root.'),
    finding(
      'Cgroups',
      module.memoryLimit === 'cgroup' && 'a memory cgroup for each module',
      'The kernel enforces memory limits.',
      'none that this user may make',
      'The host polls memory, so a module can pass its limit for a moment.',
    ),
    finding(
      'Programs',
      program.confinement?.join(', '),
      'A native program can be a module.',
      program.failure ?? 'none',
      'A manifest with `program` does not start. Run as root, or turn on user namespaces.',
    ),
    finding(
      'QEMU',
      versionOf('qemu-system-x86_64'),
      '`image boot` can run.',
      'none',
      '`image boot` needs the package qemu-system-x86. Building and measuring do not.',
    ),
    finding(
      'OVMF',
      orNothing(() => findFirmware('emulated')),
      'TDX and Azure images can boot.',
      'none',
      'Booting a TDX or Azure image needs the package ovmf, or --firmware.',
    ),
    finding(
      'swtpm',
      versionOf('swtpm'),
      "`image boot --tpm` keeps the firmware's log.",
      'none',
      '`image boot --tpm` needs the package swtpm.',
    ),
    finding(
      'TDX host',
      hasTdx() && 'KVM has TDX',
      'TDX images boot on hardware.',
      'none',
      'Images boot under emulation, and need --simulator.',
    ),
  ]
}
