import { write } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { codeOf } from '../../../base/coded-error.js'
import { QueuedLog } from './queued-log.js'

const RETRY_MS = 20

async function writeAll(bytes: Buffer): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    try {
      done += (await promisify(write)(2, bytes, done, bytes.length - done, null)).bytesWritten
    } catch (error) {
      // Losing whoever reads the logs is no reason to stop serving.
      if (codeOf(error) !== 'EAGAIN') return
      await sleep(RETRY_MS, undefined, { ref: false })
    }
  }
}

/**
 * Writes from another thread: `process.stderr` can block, and then a stalled log reader would stop the bus. There is
 * one for the process, so that the lines of two enclaves never mix.
 */
export const standardError = new QueuedLog((text) => writeAll(Buffer.from(text)))
