// Calls between two threads, in both directions.
import type { MessagePort, Worker } from 'node:worker_threads'
import { CodedError, codeOf, messageOf } from 'redoubt/module'

type Functions = Record<string, (...args: never[]) => unknown>

/** The other thread's functions, as they look from here. */
export type Remote<Theirs extends Functions> = {
  readonly [Name in keyof Theirs]: (...args: Parameters<Theirs[Name]>) => Promise<Awaited<ReturnType<Theirs[Name]>>>
}

type Call = { readonly id: number; readonly name: string; readonly args: never[] }
type Reply = { readonly id: number; readonly value?: unknown; readonly error?: { code: string; message: string } }

/** Offers `own` to the other thread, and gives what that thread offers. An error keeps its code and its message. */
export function connect<Theirs extends Functions>(port: MessagePort | Worker, own: Functions): Remote<Theirs> {
  const waiting = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>()
  let lastId = 0
  const answer = async ({ id, name, args }: Call): Promise<void> => {
    try {
      port.postMessage({ id, value: await own[name]?.(...args) })
    } catch (failure) {
      port.postMessage({ id, error: { code: codeOf(failure) ?? 'INTERNAL', message: messageOf(failure) } })
    }
  }
  const settle = ({ id, value, error }: Reply): void => {
    if (error) waiting.get(id)?.reject(new CodedError(error.code, error.message))
    else waiting.get(id)?.resolve(value)
    waiting.delete(id)
  }
  port.on('message', (message: Call | Reply) => ('name' in message ? answer(message) : settle(message)))

  const remote =
    (name: string) =>
    (...args: unknown[]): Promise<unknown> =>
      new Promise((resolve, reject) => {
        waiting.set(++lastId, { resolve, reject })
        port.postMessage({ id: lastId, name, args })
      })
  return new Proxy({}, { get: (_, name) => remote(String(name)) }) as Remote<Theirs>
}
