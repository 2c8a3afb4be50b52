import { approveUpgrade, fleetStatus, moveKeys } from '../../operator/fleet.js'
import { type CheckFlags, readCheckFlags } from '../flags/check-flags.js'
import { readKeyFlag } from '../flags/key-file.js'
import { row } from '../output/describe.js'
import { print } from '../output/print.js'

type OrderFlags = CheckFlags & { readonly operatorKey?: string; readonly to: string }

const operatorIn = ({ operatorKey }: OrderFlags): Promise<string> =>
  readKeyFlag(operatorKey, '--operator-key', 'REDOUBT_OPERATOR_KEY')

export async function status(url: string, flags: CheckFlags): Promise<void> {
  const found = await fleetStatus(url, await readCheckFlags(flags))
  print({ ok: true, ...found }, flags, () => [
    row('Enclave', `${found.id} of ${found.workloadId}`),
    ...found.peers.map(({ id, workloadId }) => row('Peer', `${id} of ${workloadId}`)),
    ...(found.peers.length === 0 ? [row('Peers', 'none')] : []),
    ...found.upgrades.map(({ to, operators, approved }) =>
      row('Upgrade', `to ${to}, ${approved ? 'approved' : 'so far signed'} by ${operators.join(', ')}`),
    ),
  ])
}

export async function approve(url: string, flags: OrderFlags): Promise<void> {
  const options = { ...(await readCheckFlags(flags)), operator: await operatorIn(flags), to: flags.to }
  const upgrade = await approveUpgrade(url, options)
  print({ ok: true, ...upgrade }, flags, () => [
    `${upgrade.to} has ${upgrade.note}, and ${upgrade.approved ? 'may have the keys' : 'gets nothing yet'}.`,
  ])
}

export async function move(url: string, flags: OrderFlags & { readonly module: string }): Promise<void> {
  const { to, module } = flags
  const moved = await moveKeys(url, { ...(await readCheckFlags(flags)), operator: await operatorIn(flags), to, module })
  print({ ok: true, ...moved }, flags, () => [`Done: ${moved.note}.`])
}
