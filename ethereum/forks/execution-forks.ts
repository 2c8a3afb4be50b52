import type { ForkName } from './forks.js'

export type ExecutionFork = 'prague' | 'osaka'

/** The execution forks that can be built for, by the consensus fork that each came with. */
export const EXECUTION_FORKS: { readonly [fork in ForkName]?: ExecutionFork } = { electra: 'prague', fulu: 'osaka' }

/** The form of a blob transaction's sidecar under each. */
export const SIDECAR_VERSIONS = { prague: 0, osaka: 1 } as const satisfies Record<ExecutionFork, number>
