import { stat } from 'node:fs/promises'

const POLL_MS = 500

/** Polls, as that also sees a file replaced by an editor or through a symbolic link, as Kubernetes does it. */
export async function watchFiles(files: () => readonly string[], onChange: () => unknown): Promise<() => void> {
  const stampOf = (file: string): Promise<string> =>
    stat(file).then(({ ino, size, mtimeMs }) => `${ino} ${size} ${mtimeMs}`, String)
  const look = async (): Promise<Map<string, string>> =>
    new Map(await Promise.all(files().map(async (file) => [file, await stampOf(file)] as const)))
  let seen = await look()
  let isSettling = false
  const timer = setInterval(async () => {
    const now = await look()
    const hasChanged = [...now].some(([file, stamp]) => (seen.get(file) ?? stamp) !== stamp)
    seen = now
    // A file that is still being written could be valid and yet lack half of its entries.
    if (isSettling && !hasChanged) onChange()
    isSettling = hasChanged
  }, POLL_MS).unref()
  return () => clearInterval(timer)
}
