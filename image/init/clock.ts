import { setTimeout as sleep } from 'node:timers/promises'
import { messageOf } from '../../base/coded-error.js'
import { logOnce } from '../../base/log-once.js'
import type { Logger } from '../../runtime/host/telemetry/logger.js'
import { type Kernel, words } from '../../runtime/sandbox/syscalls.js'
import type { TimeSource } from './time-sources.js'

const INTERVAL_MS = 64_000
const RETRY_MS = 4000
/** The kernel slews by half a millisecond a second, so anything larger would stay wrong for minutes. */
const STEP_ABOVE_MS = 128
const CLOCK_REALTIME = 0
const ADJ_OFFSET_SINGLESHOT = 0x8001
const TIMEX_BYTES = 208

function correct(kernel: Kernel, offsetMs: number): 'stepped' | 'slewed' {
  if (Math.abs(offsetMs) > STEP_ABOVE_MS) {
    const now = Math.round(Date.now() + offsetMs)
    kernel.call('clock_settime', CLOCK_REALTIME, words(Math.floor(now / 1000), (now % 1000) * 1e6))
    return 'stepped'
  }
  const microseconds = BigInt.asUintN(64, BigInt(Math.round(offsetMs * 1000)))
  kernel.call('adjtimex', Buffer.concat([words(ADJ_OFFSET_SINGLESHOT, microseconds)], TIMEX_BYTES))
  return 'slewed'
}

/** Resolves after the first try, which may have failed, and then keeps the clock to `source`. */
export async function keepClock(kernel: Kernel, source: TimeSource | undefined, log: Logger): Promise<void> {
  if (!source) return log.warn('Nothing keeps the clock, so it will drift. Name servers in image.ntp')
  const outage = logOnce((problem) => log.warn({ from: source.name }, `The clock was not set: ${problem}`))
  let wasSet = false
  const adjust = async (): Promise<void> => {
    try {
      const offsetMs = await source.offsetMs()
      const how = correct(kernel, offsetMs)
      if (how === 'stepped' || !wasSet)
        log.info({ from: source.name, offsetMs: Math.round(offsetMs), how }, 'The clock is set')
      outage.clear()
      wasSet = true
    } catch (error) {
      outage.report(messageOf(error))
      wasSet = false
    }
  }
  await adjust()
  void (async () => {
    for (;;) await sleep(wasSet ? INTERVAL_MS : RETRY_MS).then(adjust)
  })()
}
