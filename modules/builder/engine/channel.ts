// Calls between two threads, in both directions.
import type { MessagePort, Worker } from 'node:worker_threads'
import { CodedError } from 'redoubt/module'

type Functions = Record<string, (...args: never[]) => unknown>

/** The other thread's functions, as they look from here. */
export type Remote<Theirs extends Functions> = {
  readonly [Name in keyof Theirs]: (...args: Parameters<Theirs[Name]>) => Promise<Awaited<ReturnType<Theirs[Name]>>>
}

type Packet = { id: number; name?: string; value?: unknown; error?: { code: string; message: string } }

export function connect<Theirs extends Functions>(port: MessagePort | Worker, own: Functions): Remote<Theirs> {
  const waiting = new Map<number, { resolve(value: unknown): void; reject(error: Error): void }>()
  let lastId = 0
  port.on('message', async ({ id, name, value, error }: Packet) => {
    if (name === undefined) {
      if (error) waiting.get(id)?.reject(new CodedError(error.code, error.message))
      else waiting.get(id)?.resolve(value)
      return void waiting.delete(id)
    }
    try {
      port.postMessage({ id, value: await own[name]?.(...(value as never[])) })
    } catch (failure) {
      const { code = 'INTERNAL', message } = Object(failure)
      port.postMessage({ id, error: { code: String(code), message: String(message) } })
    }
  })
  const call = (name: string, value: unknown[]): Promise<unknown> =>
    new Promise((resolve, reject) => {
      waiting.set(++lastId, { resolve, reject })
      port.postMessage({ id: lastId, name, value })
    })
  return new Proxy(
    {},
    {
      get:
        (_, name) =>
        (...args: unknown[]) =>
          call(String(name), args),
    },
  ) as Remote<Theirs>
}
