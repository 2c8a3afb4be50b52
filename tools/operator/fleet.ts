// What an operator asks of a fleet.

import { connectAttested } from '../../attestation/index.js'
import { parseHex, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { type FleetStatus, ORDERS, statusSchema, upgradeStatement } from '../../runtime/fleet/protocol.js'
import { FLEET_PATH } from '../../runtime/host/fleet-port.js'
import { exchangeOver } from './exchange.js'
import { checkPinned, type ProvisionOptions, provision, toOperator } from './provision.js'

type Checks = Omit<ProvisionOptions, 'operator' | 'values'>
type OrderOptions = Omit<ProvisionOptions, 'values'>

/**
 * Verifies an enclave, and gives its peers and the upgrades that it knows of.
 *
 * @example
 * const { peers } = await fleetStatus('https://203.0.113.7:7936', { workloadId })
 */
export async function fleetStatus(url: string, checks: Checks = {}): Promise<FleetStatus> {
  const { socket, attestation } = await connectAttested(url, { ...checks, listener: 'control' })
  const status = await exchangeOver(socket, FLEET_PATH, 'FLEET_FAILED')(statusSchema).finally(() => socket.destroy())
  return { ...status, workloadId: attestation.workloadId }
}

async function sendOrder(url: string, options: OrderOptions, name: string, order: object): Promise<string> {
  const { results } = await provision(url, { ...options, values: { [name]: JSON.stringify(order) } })
  const [{ error, note = '' } = {}] = results
  if (error) throw new CodedError(error.code, error.message)
  return note
}

/**
 * Gives one operator's approval that the workload `to` may have this one's keys. Any one enclave will do, as it tells its
 * peers. An approval cannot be withdrawn.
 *
 * @example
 * const { approved } = await approveUpgrade(url, { workloadId, operator: privateKey, to: nextWorkloadId })
 */
export async function approveUpgrade(
  url: string,
  { to: given, operator, ...checks }: OrderOptions & { readonly to: string },
): Promise<FleetStatus['upgrades'][number] & { readonly note: string }> {
  checkPinned(checks)
  const bytes = parseHex(String(given), 32)
  if (!bytes)
    throw new CodedError('OPTION_INVALID', `The workload to approve is "${given}"; it must be 32 bytes in hex.`)
  const to = toHex(bytes)
  const signer = toOperator(operator)
  const { workloadId } = await fleetStatus(url, checks)
  const signature = await signer.signMessage({ message: upgradeStatement(workloadId, to) })
  const note = await sendOrder(url, { ...checks, workloadId, operator }, ORDERS.approve, { to, signature })
  const { upgrades } = await fleetStatus(url, checks)
  return { to, operators: [], approved: false, ...upgrades.find((each) => each.to === to), note }
}

/**
 * Moves a module's protected keys, with their history, from the enclave at `url` to the one whose control port is `to`.
 * The checks must accept both.
 *
 * @example
 * await moveKeys(oldUrl, { workloadId: [oldId, newId], operator: privateKey, module: 'signer', to: newUrl })
 */
export async function moveKeys(
  url: string,
  { to, module, operator, ...checks }: OrderOptions & { readonly to: string; readonly module: string },
): Promise<{ readonly note: string }> {
  checkPinned(checks)
  const [{ id }] = await Promise.all([fleetStatus(to, checks), fleetStatus(url, checks)])
  return { note: await sendOrder(url, { ...checks, operator }, ORDERS.move, { module, to: id }) }
}
