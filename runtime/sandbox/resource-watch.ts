import { readFileSync } from 'node:fs'

const INTERVAL_MS = 50
const MAX_THREADS = 256

export function memoryExcess(limitBytes: number): string {
  return `exceeded its memory limit of ${Math.round(limitBytes / 2 ** 20)} MiB`
}

/** What is wrong with a process, going by its /proc status. Mapped files do not count: Node's binary is shared. */
function excessOf(status: string, memoryBytes: number | undefined): string | undefined {
  const field = (name: string): number => Number(new RegExp(`^${name}:\\s*(\\d+)`, 'm').exec(status)?.[1] ?? 0)
  if (field('Threads') > MAX_THREADS) return `exceeded the limit of ${MAX_THREADS} threads`
  if (memoryBytes === undefined) return undefined
  const used = (field('RssAnon') + field('RssShmem') + field('VmSwap') + field('VmPTE')) * 1024
  return used > memoryBytes ? memoryExcess(memoryBytes) : undefined
}

/**
 * Polls a process's threads and, where no cgroup does it, its memory. Returns the function that ends the watch.
 * A process whose first thread has ended shows no memory at all, so one that stays that way counts as over its limit.
 */
export function watchResources(
  pid: number,
  memoryBytes: number | undefined,
  onExcess: (reason: string) => void,
): () => void {
  let unseen = 0
  const timer = setInterval(() => {
    let status: string
    try {
      status = readFileSync(`/proc/${pid}/status`, 'latin1')
    } catch {
      return
    }
    unseen = status.includes('RssAnon:') ? 0 : unseen + 1
    const excess = unseen * INTERVAL_MS > 1000 ? 'ended its main thread' : excessOf(status, memoryBytes)
    if (excess) onExcess(excess)
  }, INTERVAL_MS)
  return () => clearInterval(timer)
}
