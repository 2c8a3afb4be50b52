import { once } from 'node:events'
import { Socket } from 'node:net'
import { CodedError, codeOf } from '../../attestation/coded-error.js'
import type { SupervisedModule } from '../supervision/supervised-module.js'
import { formatTarget, parseTarget, type Target } from './address.js'

const CONNECT_TIMEOUT_MS = 10_000

/** Connects for a module and hands the socket over, giving its ticket. Undefined if no grant names `target`. */
export function connectFor(module: SupervisedModule, target: string, signal: AbortSignal): Promise<number> | undefined {
  const wanted = parseTarget(target)
  if (!wanted) throw new CodedError('REQUEST_INVALID', `"${target}" is neither host:port nor a URL.`)
  const isGranted = module.plan.grants.connect.some((grant) => {
    const granted = parseTarget(typeof grant === 'string' ? grant : (module.inputs.text(grant)?.trim() ?? ''))
    return granted && formatTarget(granted) === formatTarget(wanted)
  })
  return isGranted ? connect(module, wanted, signal) : undefined
}

async function connect({ process }: SupervisedModule, address: Target, signal: AbortSignal): Promise<number> {
  if (!process) throw new CodedError('MODULE_UNAVAILABLE', 'The module has stopped.')
  // Paused, so that the host never reads what a server sends first.
  const socket = new Socket().pause().setTimeout(CONNECT_TIMEOUT_MS)
  socket.once('timeout', () => socket.destroy(new CodedError('ETIMEDOUT', 'timed out')))
  try {
    await once(socket.on('error', () => {}).connect({ ...address, noDelay: true }), 'connect', { signal })
    return await process.launched.handOver(socket.setTimeout(0))
  } catch (error) {
    socket.destroy()
    const code = codeOf(error) ?? 'CONNECT_FAILED'
    const limit = code === 'ETIMEDOUT' ? ` within the limit of ${CONNECT_TIMEOUT_MS} ms` : ''
    throw new CodedError(code, `Could not connect to ${formatTarget(address)}${limit}: ${code}.`)
  }
}
