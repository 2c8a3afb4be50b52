import { open, readFile } from 'node:fs/promises'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { writeAt, writeWhole } from '../../runtime/store/durable-file.js'
import { isNoRoom } from '../../runtime/store/volume.js'

const HEADER = 'redoubt holder 1\n'

/** The boot that last held the claim. It outlasts the parent, so that an enclave cannot resume on a store that has moved on. */
export type LastHolder = { read(): Promise<string | undefined>; write(session: string): Promise<void> }

/** On a full disk it writes in place, or no enclave could attach to delete anything. The text fits one sector. */
async function replace(file: string, bytes: Buffer): Promise<void> {
  try {
    await writeWhole(file, bytes)
  } catch (error) {
    const handle = isNoRoom(error) && (await open(file, 'r+').catch(() => undefined))
    if (!handle) throw error
    try {
      await writeAt(handle, 0, bytes)
      await handle.truncate(bytes.length)
      await handle.sync()
    } finally {
      await handle.close()
    }
  }
}

/** Without `file`, in memory. */
export function lastHolder(file?: string): LastHolder {
  let known: string | undefined
  const unusable = (reason: string): never => {
    throw new CodedError('STATE_UNUSABLE', `The parent cannot use ${file}: ${reason}.`)
  }
  return {
    async read() {
      if (known !== undefined || file === undefined) return known
      const text = await readFile(file, 'utf8').catch((error: unknown) =>
        codeOf(error) === 'ENOENT' ? undefined : unusable(messageOf(error)),
      )
      if (text !== undefined && !text.startsWith(HEADER))
        unusable('it is not of format 1. Remove it while no enclave runs')
      return text?.slice(HEADER.length)
    },
    async write(session) {
      if (file !== undefined)
        await replace(file, Buffer.from(HEADER + session)).catch((error) => unusable(messageOf(error)))
      known = session
    },
  }
}
