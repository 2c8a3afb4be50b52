import { deployContracts } from 'redoubt/flashtestation'
import { readKeyFlag } from '../flags/key-file.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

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
