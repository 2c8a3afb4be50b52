// A manifest entry with `program`, as the code, settings and grants of a module.

import type { Grants, OperatorChosen } from '../../../attestation/module-events.js'
import { parseAddress } from '../../../base/address.js'
import { sortedSet } from '../../../base/canonical-json.js'
import type { Problem } from '../../../base/schema-problems.js'
import type { ProgramSettings } from '../../program/settings.js'
import type { ModuleEntry } from '../manifest/schema.js'

export type ProgramSource = {
  readonly path: string
  /** Paths on this machine, by name inside. */
  readonly files: Readonly<Record<string, string>>
  readonly libraries: readonly string[]
  readonly services: readonly string[]
}

/** A call of this name counts whatever answers it, so that a test's stand-in needs no descriptor. */
const USUAL_SIGNER_API = 'signer.api'

const PROGRAM_KEYS = ['args', 'setup', 'env', 'files', 'libraries', 'services', 'scratch', 'data'] as const

export function findMisplacedKey(entry: ModuleEntry): Problem | undefined {
  const key = PROGRAM_KEYS.find((each) => entry[each] !== undefined)
  const listener = Object.entries(entry.listen).find(([, { program_port }]) => program_port !== undefined)?.[0]
  const path = key ? [key] : listener ? ['listen', listener, 'program_port'] : undefined
  return path && { path, message: 'is only for a module with `program`' }
}

type Described = { source: ProgramSource; settings: ProgramSettings<string | OperatorChosen>; grants: Partial<Grants> }

/** `signerApis` are the calls that other modules' descriptors say answer Commit-Boost's Signer API. */
export function describeProgram(
  path: string,
  entry: ModuleEntry,
  signerApis: readonly string[],
  invalid: (problem: Problem) => Error,
): Described {
  const { args = [], setup = [], env = {}, files = {}, libraries = [], services = [], scratch, data } = entry
  if (Object.keys(entry.config).length > 0)
    throw invalid({ path: ['config'], message: 'does not reach a program. Use args, env or files' })
  if (entry.store) throw invalid({ path: ['store'], message: 'does not reach a program. Use data = true' })
  const folder = Object.keys(files).find((name) => Object.keys(files).some((other) => other.startsWith(`${name}/`)))
  if (folder !== undefined) throw invalid({ path: ['files', folder], message: 'is both a file and a folder' })
  const ports = Object.entries(entry.listen).map(
    ([name, { address, program_port = parseAddress(address)?.port }]): [string, number] => {
      if (program_port) return [name, program_port]
      throw invalid({
        path: ['listen', name],
        message: 'picks a free port, so it needs program_port: the one that the program listens on',
      })
    },
  )
  for (const target of entry.connect) {
    if (typeof target !== 'string') continue
    const address = parseAddress(target)
    if (!address)
      throw invalid({ path: ['connect'], message: `has ${target}, but a program can be given only host:port` })
    if (['127.0.0.1', 'localhost'].includes(address.host) && ports.some(([, port]) => port === address.port)) {
      throw invalid({
        path: ['connect'],
        message: `has ${target}, where the program itself listens. Give that listener another program_port`,
      })
    }
  }
  return {
    source: { path, files, libraries, services: sortedSet(services) },
    settings: {
      args,
      setup,
      signerApi: [...signerApis, USUAL_SIGNER_API].find((call) => entry.calls.includes(call)) ?? null,
      env: sortedSet(Object.entries(env)),
      ports: sortedSet(ports),
      connect: sortedSet(entry.connect),
    },
    grants: { program: true, ...(scratch && { scratch }), ...(data && { data }) },
  }
}
