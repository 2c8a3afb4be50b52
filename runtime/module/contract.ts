import type { Bus, CallOptions, StreamOptions } from './capabilities.js'
import { type InputOf, type OutputOf, parseWith, type Schema } from './schema.js'

/** A call has a `reply`, and a stream has `items`. Without a schema, there is no request or no reply. */
export type ServiceContract =
  | { readonly request?: Schema; readonly reply?: Schema; readonly items?: never }
  | { readonly request?: Schema; readonly items: Schema; readonly reply?: never }

export type Contract = { readonly [service: string]: ServiceContract }

export type Part<Service, Name extends string> = Service extends { readonly [key in Name]: infer Of } ? Of : undefined
type Method<Request, Options, Result> = undefined extends Request
  ? (request?: Request, options?: Options) => Result
  : (request: Request, options?: Options) => Result

export type ClientOf<Of extends Contract> = {
  readonly [Name in keyof Of]: Of[Name] extends { readonly items: infer Items }
    ? Method<InputOf<Part<Of[Name], 'request'>>, StreamOptions, AsyncIterable<OutputOf<Items>>>
    : Method<InputOf<Part<Of[Name], 'request'>>, CallOptions, Promise<OutputOf<Part<Of[Name], 'reply'>>>>
}

/**
 * Declares services once, for the module that offers them and for those that call them.
 *
 * @example
 * export const counter = defineContract({
 *   add: { request: z.object({ amount: z.int() }), reply: z.int() },
 *   changes: { items: z.int() },
 * })
 */
export function defineContract<const Of extends Contract>(contract: Of): Of {
  return contract
}

/**
 * The services of `module`, each of which needs its entry in `calls`. What comes back is checked against the contract,
 * as the provider is not trusted.
 *
 * @example
 * const total = await clientOf(counter, context.bus, 'counter').add({ amount: 2 })
 */
export function clientOf<Of extends Contract>(contract: Of, bus: Bus, module: string): ClientOf<Of> {
  const methods = Object.entries(contract).map(([service, { reply, items }]) => {
    const name = `${module}.${service}`
    const call = async (request: unknown, options?: CallOptions): Promise<unknown> => {
      const answer = await bus.call(name, request, options)
      return reply && parseWith(reply, answer, `${name}'s reply`, 'REPLY_INVALID')
    }
    async function* stream(request: unknown, options?: StreamOptions): AsyncGenerator<unknown> {
      for await (const item of bus.stream(name, request, options))
        yield parseWith(items as Schema, item, `${name}'s item`, 'REPLY_INVALID')
    }
    return [service, items ? stream : call]
  })
  return Object.fromEntries(methods)
}
