import { setMaxListeners } from 'node:events'
import type { Socket } from 'node:net'
import type * as z from 'zod'
import { CodedError } from '../../base/coded-error.js'
import { checkAgainst, formatPath } from '../../base/schema-problems.js'
import type { Endpoint } from './endpoint.js'
import { socketEndpoint } from './socket-endpoint.js'

type Service = { readonly port: number; readonly request: z.ZodType; readonly reply: z.ZodType }

/** `code` is that of the error for a value that does not fit. */
export type Protocol<Services> = { readonly services: Services; readonly code: string }

export function checkedBy<
  Services extends Record<Name, Service>,
  Name extends string,
  Part extends 'request' | 'reply',
>({ services, code }: Protocol<Services>, service: Name, part: Part, input: unknown): z.output<Services[Name][Part]> {
  const { value, problems } = checkAgainst(services[service][part] as z.ZodType, input)
  const [problem] = problems
  if (!problem) return value as z.output<Services[Name][Part]>
  throw new CodedError(code, `The ${part} ${formatPath([service, ...problem.path])} ${problem.message}.`)
}

/** One end of a bus between two machines. What arrives is checked against the protocol's schemas. */
export class TypedChannel<Services extends Record<keyof Services, Service>> {
  /** Aborts when the connection has ended. Calls under way then fail. */
  readonly ended: AbortSignal
  readonly #protocol: Protocol<Services>
  readonly #socket: Socket
  readonly #endpoint: Endpoint

  /** `socket` is past its opening. */
  constructor(protocol: Protocol<Services>, socket: Socket, report: (error: unknown) => void) {
    const end = new AbortController()
    setMaxListeners(0, end.signal)
    this.ended = end.signal
    this.#protocol = protocol
    this.#socket = socket
    socket.once('close', () => end.abort())
    if (socket.destroyed) end.abort()
    this.#endpoint = socketEndpoint(socket, report)
  }

  async call<Name extends keyof Services & string>(
    name: Name,
    request: z.output<Services[Name]['request']>,
    timeoutMs?: number,
  ): Promise<z.output<Services[Name]['reply']>> {
    const target = { context: 0, port: this.#protocol.services[name].port, name }
    const reply = await this.#endpoint.client.call(target, request, { signal: this.ended, timeoutMs })
    return checkedBy<Services, Name, 'reply'>(this.#protocol, name, 'reply', reply)
  }

  serve<Name extends keyof Services & string>(
    name: Name,
    handler: (
      request: z.output<Services[Name]['request']>,
    ) => z.output<Services[Name]['reply']> | Promise<z.output<Services[Name]['reply']>>,
  ): void {
    this.#endpoint.server.serve(this.#protocol.services[name].port, (request) =>
      handler(checkedBy<Services, Name, 'request'>(this.#protocol, name, 'request', request)),
    )
  }

  close(): void {
    this.#socket.destroy()
  }
}
