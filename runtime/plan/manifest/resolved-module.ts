import type { PlannedModule } from '../../host/plan.js'
import type { Description } from '../descriptors/describe.js'
import type { Origin } from '../module-code.js'

/** A manifest's module with every default filled in, before its code is read. */
export type ResolvedModule = Omit<PlannedModule, 'hash' | 'files' | 'locate'> & {
  readonly origin: Origin
  readonly description: Description | undefined
}
