import { open, rename } from 'node:fs/promises'
import { dirname } from 'node:path'

/** Makes a folder's own changes, such as a new name in it, survive a power cut. Windows has no such call. */
export async function syncFolder(folder: string): Promise<void> {
  if (process.platform === 'win32') return
  const handle = await open(folder, 'r')
  await handle.sync().finally(() => handle.close())
}

/** Writes a small file so that a crash leaves all of it or none. */
export async function writeWhole(path: string, bytes: Uint8Array | string): Promise<void> {
  const handle = await open(`${path}.new`, 'w', 0o600)
  try {
    await handle.writeFile(bytes)
    await handle.sync()
  } finally {
    await handle.close()
  }
  await rename(`${path}.new`, path)
  await syncFolder(dirname(path))
}
