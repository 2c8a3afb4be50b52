import { CodedError } from '../../base/coded-error.js'
import type { Call, ModuleDefinition, Service, ServiceContract } from '../module/index.js'
import { parseWith } from '../module/schema.js'

/** What is sent is what the handler gave, once it has passed. The caller's copy of the schema then parses it. */
function guarded(
  name: string,
  { request, reply, items }: ServiceContract,
  handler: Service<unknown>,
): Service<unknown> {
  const run = async (given: unknown, call: Call<unknown>): Promise<unknown> =>
    handler(request && (await parseWith(request, given, `${name}'s request`, 'REQUEST_INVALID')), call)
  if (items) {
    return async function* (given, call) {
      for await (const item of (await run(given, call)) as AsyncIterable<unknown>) {
        await parseWith(items, item, `${name}'s item`, 'REPLY_INVALID')
        yield item
      }
    }
  }
  return async (given, call) => {
    const answer = await run(given, call)
    if (!reply) return undefined
    await parseWith(reply, answer, `${name}'s reply`, 'REPLY_INVALID')
    return answer
  }
}

/** A module's services, each behind its contract if it has one. */
export function servicesOf({
  contract,
  services = {},
}: ModuleDefinition<unknown>): Readonly<Record<string, Service<unknown>>> {
  if (!contract) return services
  const stray = Object.keys(services).find((name) => !Object.hasOwn(contract, name))
  if (stray) throw new CodedError('MODULE_INVALID', `Its service "${stray}" is not in its contract.`)
  return Object.fromEntries(
    Object.entries(contract).map(([name, terms]) => {
      const handler = services[name]
      if (!handler)
        throw new CodedError('MODULE_INVALID', `Its contract has "${name}", which is not among its services.`)
      return [name, guarded(name, terms, handler)]
    }),
  )
}
