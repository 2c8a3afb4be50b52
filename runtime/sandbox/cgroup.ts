import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { ownedName, sweepAbandoned } from './leftovers.js'

/** A memory cgroup for one process. */
export type Cgroup = {
  /** Writing `0` here moves the writer in. */
  readonly joinFile: string
  killedForMemory(): boolean
  remove(): void
}

const FILES = {
  // Under v1, moving one thread skips a machine-wide lock, and the launcher's exec leaves only that thread.
  1: {
    limit: 'memory.limit_in_bytes',
    swap: 'memory.memsw.limit_in_bytes',
    events: 'memory.oom_control',
    join: 'tasks',
  },
  2: { limit: 'memory.max', swap: 'memory.swap.max', events: 'memory.events', join: 'cgroup.procs' },
} as const

/** Where the host's own cgroup is mounted, in the hierarchy that has the memory controller. */
function ownCgroup(): { folder: string; version: 1 | 2 } | undefined {
  const memberships = readFileSync('/proc/self/cgroup', 'utf8')
  const v1 = /^\d+:(?:[^:]*,)?memory(?:,[^:]*)?:(.*)$/m.exec(memberships)?.[1]
  const path = v1 ?? /^0::(.*)$/m.exec(memberships)?.[1]
  const isMount = v1 === undefined ? / - cgroup2 / : / - cgroup \S+ \S*\bmemory\b/
  const mount = readFileSync('/proc/self/mountinfo', 'utf8')
    .split('\n')
    .find((line) => isMount.test(line))
  const [, , , mountedRoot, mountPoint] = mount?.split(' ') ?? []
  if (path === undefined || !mountedRoot || !mountPoint) return undefined
  const below = relative(mountedRoot, path)
  return below.startsWith('..') ? undefined : { folder: join(mountPoint, below), version: v1 === undefined ? 2 : 1 }
}

/**
 * Makes a cgroup below the host's own, so that limits set on the host still hold. Gives undefined where the host may
 * not. Under v2 only the root cgroup can both hold a process and limit its children, which is where an image runs it.
 */
export function createCgroup(memoryBytes: number): Cgroup | undefined {
  let folder: string | undefined
  const remove = (): void => {
    try {
      if (folder) rmdirSync(folder)
    } catch {
      // Never made, or still busy. A later host sweeps it up.
    }
  }
  try {
    const own = ownCgroup()
    if (!own) return undefined
    if (own.version === 2) writeFileSync(join(own.folder, 'cgroup.subtree_control'), '+memory', { flag: 'r+' })
    sweepAbandoned(own.folder, rmdirSync)
    const made = join(own.folder, ownedName())
    mkdirSync(made)
    folder = made
    const files = FILES[own.version]
    writeFileSync(join(made, files.limit), String(memoryBytes), { flag: 'r+' })
    const swap = join(made, files.swap)
    if (existsSync(swap)) writeFileSync(swap, String(own.version === 1 ? memoryBytes : 0))
    const events = join(made, files.events)
    return {
      joinFile: join(made, files.join),
      killedForMemory() {
        try {
          return /^oom_kill [1-9]/m.test(readFileSync(events, 'utf8'))
        } catch {
          return false
        }
      },
      remove,
    }
  } catch {
    remove()
    return undefined
  }
}
