// The kernel denies with a bare errno. These wrappers add the way round, and decide nothing themselves.

import childProcess from 'node:child_process'
import { Socket as Datagrams } from 'node:dgram'
import dns from 'node:dns'
import { EventEmitter, errorMonitor } from 'node:events'
import fs from 'node:fs'
import { Server } from 'node:net'
import { fieldOf } from '../../base/fields.js'
import { ADVICE, FILE_WRITERS } from './sandbox-advice.js'

const DENIED = ['EPERM', 'EACCES', 'EROFS', 'ENOENT', 'EAI_AGAIN', 'ENOTFOUND']

type Method = (this: unknown, ...args: unknown[]) => unknown

function advise(error: unknown, advice: string): unknown {
  if (
    !(error instanceof Error) ||
    !DENIED.includes((error as NodeJS.ErrnoException).code ?? '') ||
    error.message.includes(advice)
  )
    return error
  const message = `${error.message}. ${advice}`
  return Object.assign(error, { message, stack: error.stack?.replace(error.message, () => message) })
}

/** However the method reports a failure: by throwing, rejecting, calling back or emitting. */
function wrap(owner: object, name: string, advice: string): void {
  const methods = owner as Record<string, Method | undefined>
  const method = methods[name]
  if (!method) return
  const wrapper: Method = function (...args) {
    const last = args.at(-1)
    if (typeof last === 'function' && (owner === fs || owner === dns))
      args[args.length - 1] = (error: unknown, ...rest: unknown[]) => last(advise(error, advice), ...rest)
    try {
      const result = method.apply(this, args)
      if (result instanceof Promise) return result.catch((error: unknown) => Promise.reject(advise(error, advice)))
      if (result instanceof EventEmitter) result.once(errorMonitor, (emitted: unknown) => advise(emitted, advice))
      advise(fieldOf(result, 'error'), advice)
      return result
    } catch (error) {
      throw advise(error, advice)
    }
  }
  // Such as the mark by which `promisify` knows a callback's arguments.
  methods[name] = Object.defineProperties(wrapper, Object.getOwnPropertyDescriptors(method))
}

export function explainDenials(): void {
  for (const name of FILE_WRITERS) {
    for (const [owner, method] of [
      [fs, name],
      [fs, `${name}Sync`],
      [fs.promises, name],
    ] as const)
      wrap(owner, method, ADVICE.write)
  }
  for (const name of ['spawnSync', 'execSync', 'execFileSync']) wrap(childProcess, name, ADVICE.process)
  wrap(Reflect.get(childProcess, 'ChildProcess').prototype, 'spawn', ADVICE.process)
  for (const owner of [dns, dns.promises]) wrap(owner, 'lookup', ADVICE.datagram)
  wrap(Datagrams.prototype, 'bind', ADVICE.datagram)
  wrap(Server.prototype, 'listen', ADVICE.listen)
}
