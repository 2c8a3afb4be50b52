import { readFileSync } from 'node:fs'

const INTERVAL_MS = 50
const MAX_THREADS = { module: 256, program: 1024 } as const

export function memoryExcess(limitBytes: number): string {
  return `exceeded its memory limit of ${Math.round(limitBytes / 2 ** 20)} MiB`
}

/** What is wrong with processes, going by their /proc status. Mapped files do not count: Node's binary is shared. */
function excessOf(statuses: string, memoryBytes: number | undefined, maxThreads: number): string | undefined {
  const sum = (names: string): number =>
    [...statuses.matchAll(new RegExp(`^(?:${names}):\\s*(\\d+)`, 'gm'))].reduce(
      (total, [, value]) => total + Number(value),
      0,
    )
  if (sum('Threads') > maxThreads) return `exceeded the limit of ${maxThreads} threads`
  if (memoryBytes === undefined) return undefined
  return sum('RssAnon|RssShmem|VmSwap|VmPTE') * 1024 > memoryBytes ? memoryExcess(memoryBytes) : undefined
}

function read(path: string): string | undefined {
  try {
    return readFileSync(path, 'latin1')
  } catch {
    return undefined
  }
}

/**
 * Polls a process's threads and, where no cgroup does it, its memory. Returns the function that ends the watch.
 * A process whose first thread has ended shows no memory at all, so one that stays that way counts as over its limit.
 */
export function watchResources(
  pid: number,
  memoryBytes: number | undefined,
  onExcess: (reason: string) => void,
  hasProgram = false,
): () => void {
  let unseen = 0
  const timer = setInterval(() => {
    const children = (hasProgram && read(`/proc/${pid}/task/${pid}/children`)?.match(/\d+/g)) || []
    const statuses = [pid, ...children].flatMap((each) => read(`/proc/${each}/status`) ?? [])
    unseen = statuses.every((status) => status.includes('RssAnon:')) ? 0 : unseen + 1
    const maxThreads = MAX_THREADS[hasProgram ? 'program' : 'module']
    const excess =
      unseen * INTERVAL_MS > 1000 ? 'ended its main thread' : excessOf(statuses.join(''), memoryBytes, maxThreads)
    if (excess) onExcess(excess)
  }, INTERVAL_MS)
  return () => clearInterval(timer)
}
