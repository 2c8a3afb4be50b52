import type { ModuleHealth } from '../supervision/supervised-module.js'

export type Health = {
  /** True only when every module is running and has no problem. */
  readonly ok: boolean
  /** `waiting`: modules are starting, or need an operator. `degraded`: one has crashed, or cannot do its job. */
  readonly status: 'ok' | 'waiting' | 'degraded' | 'stopping'
  readonly modules: { readonly [name: string]: ModuleHealth }
}

/** The names of all that is still to be provisioned. */
export function awaitedBy({ modules }: Health): string[] {
  return [...new Set(Object.values(modules).flatMap(({ waitingFor }) => waitingFor ?? []))]
}

/** Whether the enclave has started and can take requests. A module's problem does not count against that. */
export function isRunning({ status, modules }: Health): boolean {
  return status !== 'stopping' && Object.values(modules).every(({ state }) => state === 'running')
}

export function summarise(modules: Health['modules'], isStopping: boolean): Health {
  const status = isStopping ? 'stopping' : statusOf(Object.values(modules))
  return { ok: status === 'ok', status, modules }
}

function statusOf(modules: readonly ModuleHealth[]): Health['status'] {
  const down = modules.filter(({ state }) => state !== 'running')
  if (down.some(({ restarts }) => restarts > 0) || modules.some(({ problems }) => problems)) return 'degraded'
  return down.length > 0 ? 'waiting' : 'ok'
}
