import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { ROOT } from './scratch.js'

/** Compiles a C file of this repository into `output`. */
export function compile(source, output, flags = []) {
  execFileSync('cc', [join(ROOT, source), '-o', output, '-pthread', '-lm', ...flags], { stdio: 'pipe' })
  return output
}

export const compileProbe = (folder, flags) => compile('test/support/probe.c', join(folder, 'probe'), flags)

/** A manifest entry that runs the probe behind attested TLS. */
export const probeEntry = (program, entry = {}, address = '127.0.0.1:0') => ({
  program,
  args: ['80'],
  listen: { api: { address, tls: 'attested', program_port: 80 } },
  ...entry,
})
