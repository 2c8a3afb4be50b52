// Other projects' programs, unchanged, as modules.
import { randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { createPublicClient, http } from 'viem'
import { expect, test } from 'vitest'
import { bootDevnet } from '../support/devnet.js'
import { boot, eventually, manifestOf } from '../support/enclaves.js'
import { folderWith } from '../support/folders.js'
import { freePort } from '../support/free-port.js'
import { gethClient, OFFLINE } from '../support/geth.js'
import { addressAt, toolbox } from '../support/orders.js'

const { GETH_BIN, DA_COMMIT_BIN } = process.env

test.skipIf(!GETH_BIN)(
  'geth runs in the enclave, gives the builder its state and seals its blocks',
  { timeout: 600_000 },
  async () => {
    const [folder, secret, port, enginePort] = [
      folderWith({ 'geth.toml': OFFLINE }),
      randomBytes(32),
      await freePort(),
      await freePort(),
    ]
    const geth = gethClient(port, enginePort, secret)
    const verdicts = []
    let flags = ''
    const net = await bootDevnet({
      builderSettings({ genesis }) {
        writeFileSync(join(folder, 'genesis.json'), JSON.stringify(genesis))
        flags = `--datadir /data --config geth.toml --networkid ${genesis.config.chainId} --nat none --nodiscover --syncmode full --cache 256
        --miner.gaslimit ${Number(genesis.gasLimit)} --http --http.api eth,miner,testing --authrpc.jwtsecret /secrets/jwt --ipcdisable`
        return { node_url: `http://127.0.0.1:${port}` }
      },
      modules: () => ({
        geth: {
          program: GETH_BIN,
          setup: ['--datadir', '/data', 'init', 'genesis.json'],
          args: flags.split(/\s+/),
          files: { 'genesis.json': 'genesis.json', 'geth.toml': 'geth.toml' },
          secrets: ['jwt'],
          data: true,
          memory: '2GiB',
          listen: {
            rpc: { address: `127.0.0.1:${port}`, program_port: 8545, internal: true },
            engine: { address: `127.0.0.1:${enginePort}`, program_port: 8551 },
          },
        },
      }),
      folder,
      values: { 'geth.jwt': secret.toString('hex') },
      async onHead(block) {
        await eventually(() => geth.engine('eth_chainId'))
        verdicts.push((await geth.adopt(block)).status)
      },
    })

    const node = createPublicClient({ transport: http(`http://127.0.0.1:${port}`), cacheTime: 0 })
    const [ann, bob] = net.users
    for (let round = 1; round <= 5; round++) {
      const orders = [
        await net.send(ann, [net.tx(ann, { to: addressAt(0x10000), value: 1n })]),
        await net.send(bob, [net.tx(bob, toolbox('take', BigInt(round)))]),
      ]
      const block = await net.nextBlock(...orders)
      expect(block.hashes).toEqual(expect.arrayContaining(orders.flatMap(({ hashes }) => hashes)))
      expect((await node.getBlock()).hash).toBe(block.hash)
      expect((await net.verify(block.number)).workloadId).toBe(net.workloadId)
    }
    expect(await node.getBalance({ address: addressAt(0x10000) })).toBe(5n)
    expect(new Set(verdicts)).toEqual(new Set(['VALID']))
    expect(net.enclave.health().modules.geth).toMatchObject({ state: 'running', restarts: 0 })
    expect(net.logs.find(({ module, msg }) => module === 'geth' && msg === 'Started').confinement).toEqual([
      'namespaces',
      'seccomp',
    ])
  },
)

test.skipIf(!DA_COMMIT_BIN)("Commit-Boost's example module gets its keys, proxies and signatures", async () => {
  const config =
    'chain = "Hoodi"\nrelays = []\n[pbs]\n[[modules]]\nid = "DA_COMMIT"\ntype = "commit"\ndocker_image = "none"\nsleep_secs = 1\n'
  const files = { 'cb-config.toml': join(folderWith({ config }), 'config') }
  const listen = { metrics: { address: '127.0.0.1:0', program_port: 10_000 } }
  const signer = {
    use: 'signer',
    store: true,
    config: { chain: 'hoodi', generate_keys: 1, callers: { DA_COMMIT: { legacy_route: true } } },
  }
  const enclave = await boot(
    manifestOf({ signer, DA_COMMIT: { program: DA_COMMIT_BIN, calls: ['signer.api'], files, listen } }),
  )
  const metrics = async () => (await fetch(`${enclave.endpoints['DA_COMMIT.metrics']}/metrics`)).text()
  await eventually(async () => expect(await metrics()).toMatch(/^da_commit_signature_received [2-9]/m))
  expect(enclave.health().ok).toBe(true)
})
