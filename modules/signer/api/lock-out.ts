import { LRUCache } from 'lru-cache'
import { LIMITS } from '../limits.js'
import type { Settings } from '../settings.js'

type Rule = Pick<Settings, 'jwt_auth_fail_limit' | 'jwt_auth_fail_timeout_seconds'>
type Failures = { readonly count: number; readonly lastMs: number }

/** Failed logins by address. They are forgotten once the timeout has passed since the last, and not by a success. */
export class LockOut {
  // By size, as `max` would allocate every place at once.
  readonly #failures = new LRUCache<string, Failures>({ maxSize: LIMITS.lockedOutAddresses, sizeCalculation: () => 1 })

  /** Zero unless the address is locked out. */
  secondsLeft(address: string, rule: Rule): number {
    const { count, seconds } = this.#standing(address, rule)
    return rule.jwt_auth_fail_limit > 0 && count >= rule.jwt_auth_fail_limit ? seconds : 0
  }

  fail(address: string, rule: Rule): void {
    this.#failures.set(address, { count: this.#standing(address, rule).count + 1, lastMs: performance.now() })
  }

  #standing(address: string, rule: Rule): { count: number; seconds: number } {
    const failures = this.#failures.get(address)
    const seconds = failures ? rule.jwt_auth_fail_timeout_seconds - (performance.now() - failures.lastMs) / 1000 : 0
    return failures && seconds > 0 ? { count: failures.count, seconds } : { count: 0, seconds: 0 }
  }
}
