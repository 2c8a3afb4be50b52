import { randomBytes } from 'node:crypto'
import { existsSync, lstatSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { codeOf } from '../../base/coded-error.js'

/** Process IDs mean something only inside one PID namespace, and containers can share a folder. */
function namespace(): number {
  return existsSync('/proc/self/ns/pid') ? statSync('/proc/self/ns/pid').ino : 0
}

/** A name for a folder that says which process owns it, so that it can be cleared away if that process is killed. */
export function ownedName(): string {
  return `redoubt-${namespace()}-${process.pid}-${randomBytes(6).toString('hex')}`
}

/** Removes this user's entries of `folder` that were named by a process that no longer runs. */
export function sweepAbandoned(folder: string, remove: (path: string) => void): void {
  const owned = new RegExp(`^redoubt-${namespace()}-(\\d+)-[0-9a-f]{12}$`)
  for (const name of readdirSync(folder)) {
    const pid = owned.exec(name)?.[1]
    if (pid === undefined || isRunning(Number(pid))) continue
    try {
      const path = join(folder, name)
      if (lstatSync(path).uid === (process.getuid?.() ?? 0)) remove(path)
    } catch {
      // Another host is sweeping too.
    }
  }
}

function isRunning(pid: number): boolean {
  try {
    return process.kill(pid, 0)
  } catch (error) {
    return codeOf(error) !== 'ESRCH'
  }
}
