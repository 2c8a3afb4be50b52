import { parseTarget } from '../../base/address.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import type { ModuleProcess } from '../host/supervision/module-process.js'
import type { SupervisedModule } from '../host/supervision/supervised-module.js'
import { nameOf } from './references.js'
import { secretText } from './secret-text.js'

function heldNote(module: SupervisedModule): string {
  const { waitingFor } = module.health()
  return `held until the module starts${waitingFor.length > 0 ? `; it was waiting for ${waitingFor.join(', ')}` : ''}`
}

/** Gives a module a secret or parameter. If the module refuses it, the former value stays. Resolves with a note. */
export async function deliver(module: SupervisedModule, name: string, value: Uint8Array): Promise<string | undefined> {
  const { inputs, plan, process } = module
  const isSetting = inputs.inSettings.includes(name)
  const isSecret = plan.grants.secrets.includes(name)
  const isTarget = plan.grants.connect.some((target) => typeof target !== 'string' && nameOf(target) === name)
  const text = isSetting || isTarget ? secretText(value, name) : ''
  if (isTarget && !parseTarget(text.trim())) throw rejected(module, name, 'a connect target is host:port or a URL.')
  if (isSecret) inputs.redactor.add(value)
  if (isSetting) return startWith(module, name, value)
  if (isSecret && !process) {
    // Before any await, as a start in that gap would go without the value for good.
    const note = heldNote(module)
    module.setInput(name, value)
    return note
  }
  const note = isSecret && process ? await offer(module, process, name, value) : undefined
  module.setInput(name, value)
  return note
}

async function offer(
  module: SupervisedModule,
  process: ModuleProcess,
  name: string,
  value: Uint8Array,
): Promise<string | undefined> {
  const { plan } = module
  try {
    const note = await process.call('secret', { name, value }, plan.startSeconds * 1000)
    return typeof note === 'string' && plan.grants.logs ? module.quote(note) : undefined
  } catch (error) {
    const reason = process.isGone ? `it ${await process.exited}` : module.quote(messageOf(error))
    // Left alone, a module that answers too late would go on with a value that the operator was told had failed.
    if (codeOf(error) === 'CALL_TIMEOUT') process.kill('did not take a secret in time (start_seconds)')
    throw rejected(module, name, reason)
  }
}

/** A module without `reload` reads its settings at the start, so only a start can tell whether a new one is good. */
async function startWith(module: SupervisedModule, name: string, value: Uint8Array): Promise<string> {
  const former = module.inputs.get(name)
  if (module.isRunning && former && Buffer.compare(former, value) === 0) return 'unchanged'
  module.setInput(name, value)
  const { process, inputs, plan } = module
  const request = { settings: inputs.settings(), grants: plan.grants }
  const reloading = module.isRunning && process?.call('reload', request, plan.startSeconds * 1000).catch(() => false)
  if ((await reloading) === true) return 'the module has taken it'
  const outcome = await module.restart()
  if (outcome === 'running') return 'the module has started with it'
  if (outcome === 'waiting') return heldNote(module)
  module.setInput(name, former)
  throw rejected(module, name, outcome.message)
}

function rejected({ plan }: SupervisedModule, name: string, reason: string): CodedError {
  return new CodedError('SECRET_REJECTED', `${plan.name} did not take "${name}": ${reason}`)
}
