import { RESULT, type StaticCall, writeStaticProgram } from './static-program.js'

const CLONE_NEWUSER = 0x10000000
const O_WRONLY_CLOEXEC = 0o2000001

/**
 * A program that runs `argv` as root of a new user namespace, where an ordinary user may make the other namespaces.
 * Only a process with one thread can enter one, and Node never has so few.
 */
export function inUserNamespace(argv: readonly string[], environment: readonly string[]): Buffer {
  const settings = { setgroups: 'deny', uid_map: `0 ${process.geteuid?.()} 1`, gid_map: `0 ${process.getegid?.()} 1` }
  return writeStaticProgram([
    ['unshare', CLONE_NEWUSER],
    ...Object.entries(settings).flatMap(([file, text]): StaticCall[] => [
      ['open', `/proc/self/${file}`, O_WRONLY_CLOEXEC],
      ['write', RESULT, text, text.length],
    ]),
    ['execve', argv[0] ?? '', argv, environment],
  ])
}
