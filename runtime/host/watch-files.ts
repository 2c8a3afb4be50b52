import { stat } from 'node:fs/promises'

const POLL_MS = 500

/** Polls, as that also sees a file replaced by an editor or through a symbolic link, as Kubernetes does it. */
export async function watchFiles(
  files: () => readonly string[],
  onChange: (changed: string[]) => unknown,
): Promise<() => void> {
  const stampOf = (file: string): Promise<string> =>
    stat(file).then(({ ino, size, mtimeMs }) => `${ino} ${size} ${mtimeMs}`, String)
  const look = async (): Promise<Map<string, string>> =>
    new Map(await Promise.all(files().map(async (file) => [file, await stampOf(file)] as const)))
  let seen = await look()
  let settling: string[] = []
  const timer = setInterval(async () => {
    const now = await look()
    const changed = [...now.keys()].filter((file) => seen.has(file) && seen.get(file) !== now.get(file))
    seen = now
    // A file that is still being written could be valid and yet lack half of its entries.
    if (settling.length > 0 && changed.length === 0) onChange(settling)
    settling = changed.length > 0 ? [...new Set([...settling, ...changed])] : []
  }, POLL_MS).unref()
  return () => clearInterval(timer)
}
