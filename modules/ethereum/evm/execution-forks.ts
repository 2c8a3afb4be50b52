import type { ForkName } from '../forks.js'

export type ExecutionFork = 'prague' | 'osaka'

/** The execution forks that can be built for, by the consensus fork that each came with. */
export const EXECUTION_FORKS: { readonly [fork in ForkName]?: ExecutionFork } = { electra: 'prague', fulu: 'osaka' }
