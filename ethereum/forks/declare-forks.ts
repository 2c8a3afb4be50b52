import type { Context } from 'redoubt/module'
import { slotStartTime } from '../consensus/slot-clock.js'
import { chainName, type PartialChain } from './chains.js'
import { FORK_NAMES, type ForkName } from './forks.js'
import { forkProblem } from './schedule.js'

const HEALTH_CODE = 'FORK_UNSUPPORTED'
/** A module can run for months, so the warning at its start is given once more. */
const REMINDER_MS = 24 * 3600 * 1000
/** Schedules write "never" as a slot that no date can hold. */
const LAST_DATE_MS = 8.64e15

type Reporting = Pick<Context, 'clock' | 'health' | 'log'>

/** `startMs` is undefined on a chain whose genesis time is not known. */
type Activation = { readonly fork: ForkName; readonly slot: number; readonly startMs: number | undefined }

/**
 * Says which forks a module speaks. If the chain schedules another, the log has a warning at once and a day ahead, and
 * from that fork's first slot the module's health has `FORK_UNSUPPORTED`. Refusing work is left to `forkAt`.
 *
 * @returns A function that withdraws the declaration, for a module whose chain can change in a reload.
 * @example
 * const SPOKEN_FORKS = ['electra', 'fulu'] as const
 * declareForks(context, context.settings.chain, SPOKEN_FORKS)
 */
export function declareForks(context: Reporting, chain: PartialChain, spoken: readonly ForkName[]): () => void {
  const withdrawn = new AbortController()
  const { signal } = withdrawn
  follow(context, chain, spoken, signal).catch((error: unknown) => {
    if (!signal.aborted) throw error
  })
  return () => {
    withdrawn.abort()
    context.health.clear(HEALTH_CODE)
  }
}

async function follow(
  { clock, health, log }: Reporting,
  chain: PartialChain,
  spoken: readonly ForkName[],
  signal: AbortSignal,
): Promise<void> {
  const schedule = activationsOf(chain)
  const enter = (slot: number): void => {
    const problem = forkProblem(chain, slot, spoken)
    if (problem) health.report(HEALTH_CODE, problem)
    else health.clear(HEALTH_CODE)
  }
  const warn = ({ fork, slot, startMs }: Activation): void => {
    const date = startMs === undefined ? '' : ` (${new Date(startMs).toISOString()})`
    log.warn(
      `On ${chainName(chain)}, ${fork} begins at slot ${slot}${date}; this module speaks only ${spoken.join(', ')}. Move to a release that has ${fork} before then.`,
      { fork, slot },
    )
  }
  const { genesisTime, slotSeconds } = chain
  const current = genesisTime === undefined ? 0 : Math.max(0, clock.slot({ genesisTime, slotSeconds }))
  const ahead = schedule.filter(({ slot }) => slot > current)
  // Without a clock, all that can be known is that no slot at all is spoken.
  if (genesisTime !== undefined || ahead.every(({ slot }) => forkProblem(chain, slot, spoken))) enter(current)
  const lacking = ahead.filter(({ fork, slot }) => !spoken.includes(fork) && forkProblem(chain, slot, spoken))
  for (const activation of lacking) warn(activation)
  for (const activation of ahead) {
    const { slot, startMs } = activation
    if (startMs === undefined) return
    if (lacking.includes(activation) && clock.now() < startMs - REMINDER_MS) {
      await clock.until(startMs - REMINDER_MS, { signal })
      if (clock.now() < startMs) warn(activation)
    }
    await clock.until(startMs, { signal })
    enter(slot)
  }
}

function activationsOf(chain: PartialChain): Activation[] {
  return FORK_NAMES.flatMap((fork) => {
    const slot = chain.forkSlots[fork]
    if (slot === undefined) return []
    const seconds = slotStartTime(chain, slot)
    const startMs = seconds === undefined ? undefined : seconds * 1000
    return (startMs ?? slot * chain.slotSeconds * 1000) > LAST_DATE_MS ? [] : { fork, slot, startMs }
  })
}
