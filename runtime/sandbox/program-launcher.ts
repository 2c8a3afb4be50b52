// Started by a program's warden, inside its namespaces. It takes on the program's own filter, and becomes the program.
import { closeSync, readFileSync, writeSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { messageOf } from '../../base/coded-error.js'
import { dieWith, execute, inheritOnly } from './execute.js'
import { GUEST_FILES, type ProgramStart } from './launch-plan.js'
import { loadKernel } from './syscalls.js'

try {
  const kernel = loadKernel(join(dirname(process.argv[1] ?? ''), GUEST_FILES.addon))
  // Says that it has loaded all that it will.
  closeSync(3)
  // On standard input, since the environment may hold secrets.
  const { wardenPid, argv, environment } = JSON.parse(readFileSync(0, 'utf8')) as ProgramStart
  dieWith(kernel, wardenPid)
  inheritOnly(kernel, [0, 1, 2])
  execute(kernel, 'program', argv, environment)
} catch (error) {
  writeSync(2, `The program could not be run: ${messageOf(error)}\n`)
  process.exitCode = 127
}
