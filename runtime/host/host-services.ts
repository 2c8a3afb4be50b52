import { createHmac, randomBytes } from 'node:crypto'
import * as z from 'zod'
import type { Attester } from '../../attestation/attester.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { checkAgainst, formatPath } from '../../base/schema-problems.js'
import { HEALTH_LIMITS } from '../bus/protocol.js'
import { type ModuleStore, STORE_LIMITS } from '../store/module-store.js'
import type { Stores } from '../store/stores.js'
import { connectFor } from './network/outbound.js'
import type { TransportFor } from './network/transport.js'
import { paceReloads, refuseReload } from './reload-requests.js'
import type { SupervisedModule } from './supervision/supervised-module.js'
import type { HostServices } from './supervision/supervisor.js'

const bytes = z.custom<Uint8Array>((value) => value instanceof Uint8Array, 'must be bytes')
const key = z
  .string()
  .refine(
    (text) => Buffer.byteLength(text) <= STORE_LIMITS.keyBytes,
    `passes the limit of ${STORE_LIMITS.keyBytes} bytes`,
  )
  // A lone surrogate would not survive the file's UTF-8, and two keys would become one.
  .refine((text) => !/\p{Surrogate}/u.test(text), 'is not valid Unicode')
const value = bytes.refine(
  ({ length }) => length <= STORE_LIMITS.valueBytes,
  `passes the limit of ${STORE_LIMITS.valueBytes} bytes`,
)

const problemText = z.string().max(HEALTH_LIMITS.sentCharacters)

/** The length comes first, so that a long list is not checked entry by entry only to be refused. */
function listOf<Entry>(entry: z.ZodType<Entry>, limit: number, what: string): z.ZodType<Entry[]> {
  return z
    .custom((list) => !Array.isArray(list) || list.length <= limit, `passes the limit of ${limit} ${what}`)
    .pipe(z.array(entry))
}

const REQUESTS = {
  name: z.string().max(2048),
  changes: listOf(z.object({ key, value: value.optional() }), STORE_LIMITS.batchChanges, 'changes'),
  problems: listOf(z.object({ code: problemText, message: problemText }), HEALTH_LIMITS.problems, 'problems'),
  range: z.object({ prefix: key, after: key.optional() }),
  binding: z.discriminatedUnion('kind', [
    z.object({ kind: z.literal('statement'), data: bytes }),
    z.object({ kind: z.literal('key'), algorithm: z.string(), publicKey: bytes, challenge: bytes }),
    z.object({ kind: z.literal('flashtestation'), address: bytes, extendedData: bytes }),
  ]),
}

function parse<Request>(what: string, schema: z.ZodType<Request>, request: unknown): Request {
  const { value, problems } = checkAgainst(schema, request)
  const [problem] = problems
  if (problem) throw new CodedError('REQUEST_INVALID', `${formatPath([what, ...problem.path])} ${problem.message}.`)
  return value as Request
}

export type ServiceParts = {
  readonly stores: Stores
  readonly transportFor: TransportFor
  readonly attester: Attester | undefined
  onDenied(module: SupervisedModule, code: string): void
  reload(): Promise<void>
}

/** The host's services. Each acts for the caller alone: no request can name another module. */
export function createHostServices({ stores, transportFor, attester, onDenied, reload }: ServiceParts): HostServices {
  const denied = (caller: SupervisedModule, code: string, action: string, grant: string): CodedError => {
    onDenied(caller, code)
    const { name } = caller.plan
    return new CodedError(code, `${name} may not ${action}. Add ${grant} in [modules.${name}].`)
  }
  const storeOf = (caller: SupervisedModule): ModuleStore => {
    const store = stores.of(caller.plan.name)
    if (!store) throw denied(caller, 'STORE_NOT_GRANTED', 'use a store', 'store = true')
    return store
  }
  const pacedReload = paceReloads(reload)
  const rootSeed = randomBytes(32)
  return {
    seed: (caller) => createHmac('sha256', rootSeed).update(caller.plan.name).digest(),
    waiting: (caller, request) => caller.awaits(parse('name', REQUESTS.name, request)),
    health: (caller, request) => caller.reports(parse('health', REQUESTS.problems, request)),
    connect(caller, request, { signal }) {
      const target = parse('target', REQUESTS.name, request)
      const connection = connectFor(caller, target, transportFor, signal)
      if (!connection) throw denied(caller, 'CONNECT_NOT_GRANTED', `connect to ${target}`, 'it to connect')
      return connection
    },
    storeGet: (caller, request) => storeOf(caller).get(parse('key', key, request)),
    storeWrite: (caller, request) => storeOf(caller).write(parse('batch', REQUESTS.changes, request)),
    storeList(caller, request) {
      const { prefix, after } = parse('range', REQUESTS.range, request)
      return storeOf(caller).list(prefix, after)
    },
    reload(caller) {
      // Only the platform `none` has no attester.
      if (attester) return refuseReload()
      // Each reload is a line in the log.
      if (!caller.plan.grants.logs) throw denied(caller, 'RELOAD_NOT_GRANTED', 'ask for a reload', 'logs = true')
      return pacedReload().catch((error: unknown) => {
        if (codeOf(error) === 'RELOAD_NEEDS_RESTART') throw error
        // Any other reason could quote another module's settings.
        throw new CodedError('RELOAD_FAILED', "The former settings stay. The host's log says why.")
      })
    },
    attachments: () => attester?.attachments(),
    attest(caller, request, { signal }) {
      const binding = parse('binding', REQUESTS.binding, request)
      const { name, grants } = caller.plan
      if (binding.kind === 'flashtestation' && !grants.flashtestation) {
        throw denied(caller, 'FLASHTESTATION_NOT_GRANTED', 'attest a flashtestation key', 'flashtestation = true')
      }
      if (!attester) throw new CodedError('NO_EVIDENCE', 'The platform is "none", which gives no evidence.')
      if (binding.kind === 'flashtestation' && attester.platform.name === 'azure-tdx') {
        throw new CodedError('NO_EVIDENCE', 'Azure evidence cannot vouch for a flashtestation. Run on plain TDX.')
      }
      return attester.quote(
        binding.kind === 'flashtestation' ? binding : { ...binding, module: name },
        `module ${name}`,
        signal,
      )
    },
  }
}
