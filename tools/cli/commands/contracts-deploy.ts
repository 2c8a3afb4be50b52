import { deployContracts } from 'redoubt/flashtestation'
import { readKeyFlag } from '../flags/key-file.js'
import { row } from '../output/describe.js'
import { notify, type OutputFlags, print } from '../output/print.js'

type Flags = OutputFlags & {
  readonly rpcUrl: string
  readonly verifier: string
  readonly key?: string
  readonly owner?: string
}

export async function contractsDeploy({ rpcUrl, verifier, owner, key, ...flags }: Flags): Promise<void> {
  const privateKey = await readKeyFlag(key, '--key', 'REDOUBT_DEPLOYER_KEY')
  const onDeployed = (name: string, address: string): void => notify(`The ${name} is at ${address}`)
  const deployed = await deployContracts({ rpcUrl, verifier, owner, privateKey, onDeployed })
  print({ ok: true, ...deployed }, flags, () => Object.entries(deployed).map(([name, address]) => row(name, address)))
}
