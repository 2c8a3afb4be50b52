import { deployContracts } from 'redoubt/flashtestation'
import { row } from './describe.js'
import { readKeyFlag } from './key-file.js'
import { type OutputFlags, print } from './output.js'

type Flags = OutputFlags & {
  readonly rpcUrl: string
  readonly verifier: string
  readonly key?: string
  readonly owner?: string
}

export async function contractsDeploy({ rpcUrl, verifier, owner, key, ...flags }: Flags): Promise<void> {
  const privateKey = await readKeyFlag(key, '--key', 'REDOUBT_DEPLOYER_KEY')
  const onDeployed = (name: string, address: string): void =>
    void process.stderr.write(`The ${name} is at ${address}\n`)
  const deployed = await deployContracts({ rpcUrl, verifier, owner, privateKey, onDeployed })
  print({ ok: true, ...deployed }, flags, () => Object.entries(deployed).map(([name, address]) => row(name, address)))
}
