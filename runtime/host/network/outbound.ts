import { formatTarget, parseTarget, type Target } from '../../../base/address.js'
import { CodedError, codeOf } from '../../../base/coded-error.js'
import type { SupervisedModule } from '../supervision/supervised-module.js'
import { handOver } from './hand-over.js'
import type { Transport, TransportFor } from './transport.js'

/** Connects for a module and hands the socket over, giving its ticket. Undefined if no grant names `target`. */
export function connectFor(
  module: SupervisedModule,
  target: string,
  transportFor: TransportFor,
  signal: AbortSignal,
): Promise<number> | undefined {
  const wanted = parseTarget(target)
  if (!wanted) throw new CodedError('REQUEST_INVALID', `"${target}" is neither host:port nor a URL.`)
  const isGranted = module.plan.grants.connect.some((grant) => {
    const granted = parseTarget(typeof grant === 'string' ? grant : (module.inputs.text(grant)?.trim() ?? ''))
    return granted && formatTarget(granted) === formatTarget(wanted)
  })
  return isGranted ? connect(module, wanted, transportFor(formatTarget(wanted)), signal) : undefined
}

async function connect(
  { process }: SupervisedModule,
  target: Target,
  transport: Transport,
  signal: AbortSignal,
): Promise<number> {
  if (!process) throw new CodedError('MODULE_UNAVAILABLE', 'The module has stopped.')
  const socket = await transport.connect(target, signal)
  return handOver(process.launched, socket, transport.isDirect).catch((error: unknown) => {
    socket.destroy()
    const code = codeOf(error) ?? 'CONNECT_FAILED'
    throw new CodedError(code, `The connection to ${formatTarget(target)} could not be handed over: ${code}.`)
  })
}
