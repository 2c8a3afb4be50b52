import { CodedError } from '../../base/coded-error.js'
import type { SlotTiming } from '../../runtime/module/index.js'
import type { TestClock } from './options.js'

export const startOfSlot = ({ genesisTime, slotSeconds }: SlotTiming, slot: number): number =>
  (genesisTime + slot * slotSeconds) * 1000

export function testClock(
  timing: (SlotTiming & { readonly slot?: number }) | undefined,
  setTime: (time: number) => Promise<void>,
): TestClock {
  const held = (): SlotTiming => {
    if (timing) return timing
    throw new CodedError(
      'OPTION_INVALID',
      'The clock runs free. Hold it with the option clock: { genesisTime, slotSeconds }.',
    )
  }
  let time = timing ? startOfSlot(timing, timing.slot ?? 0) : 0
  const now = (): number => held() && time
  const set = (to: number): Promise<void> => {
    if (!Number.isFinite(to)) throw new CodedError('OPTION_INVALID', `The clock cannot be set to ${to}.`)
    time = to
    return setTime(to)
  }
  return {
    now,
    slot: () => Math.floor((time / 1000 - held().genesisTime) / held().slotSeconds),
    advance: async (ms) => set(now() + ms),
    toSlot: async (slot, ms = 0) => set(startOfSlot(held(), slot) + ms),
  }
}
