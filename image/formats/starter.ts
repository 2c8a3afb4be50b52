// The image's /init: a static program that becomes Node, with fixed arguments and no environment.
//
// The kernel hands init every command-line word that it does not know, and Node and its loader would obey NODE_OPTIONS
// or LD_PRELOAD before any script ran. `rdinit=` could start either of them directly, so they are not executable until
// this program has made them so.
import { writeStaticProgram } from '../../runtime/sandbox/static-program.js'

/** Makes `programs` executable, and runs `argv`. */
export function writeStarter(programs: readonly string[], argv: readonly string[]): Buffer {
  return writeStaticProgram([
    ...programs.map((path) => ['chmod', path, 0o555] as const),
    ['execve', argv[0] ?? '', argv, []],
  ])
}
