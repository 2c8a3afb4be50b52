import type { ModuleHealth } from '../supervision/supervised-module.js'

export type Health = {
  /** True only when every module is running. */
  readonly ok: boolean
  /** `waiting`: modules are starting, or need an operator. `degraded`: one has crashed. */
  readonly status: 'ok' | 'waiting' | 'degraded' | 'stopping'
  readonly modules: { readonly [name: string]: ModuleHealth }
}

/** The names of all that is still to be provisioned. */
export function awaitedBy({ modules }: Health): string[] {
  return [...new Set(Object.values(modules).flatMap(({ waitingFor }) => waitingFor ?? []))]
}

export function summarise(modules: Health['modules'], isStopping: boolean): Health {
  const unwell = Object.values(modules).filter(({ state }) => state !== 'running')
  const running = unwell.length === 0 ? 'ok' : unwell.some(({ restarts }) => restarts > 0) ? 'degraded' : 'waiting'
  const status = isStopping ? 'stopping' : running
  return { ok: status === 'ok', status, modules }
}
