// geth on loopback, with no peers, no discovery and no listener for either.

import { type ChildProcess, execFile, spawn } from 'node:child_process'
import { createHmac, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { makeFolder, removeFolder } from './folders.js'
import { freePort } from './free-port.js'

export const OFFLINE =
  '[Node.P2P]\nMaxPeers = 0\nNoDiscovery = true\nNoDial = true\nListenAddr = ""\nBootstrapNodes = []\nBootstrapNodesV5 = []\n'

export function gethClient(port, enginePort, secret) {
  const post = async (to, method, params, headers) => {
    const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
    const reply = await fetch(`http://127.0.0.1:${to}`, {
      method: 'POST',
      body,
      headers: { 'content-type': 'application/json', ...headers },
    })
    const { result, error } = await reply.json()
    if (error) throw new Error(`${method}: ${JSON.stringify(error)}`)
    return result
  }
  const call = (method, ...params) => post(port, method, params)
  const engine = (method, ...params) => {
    const claims = [{ alg: 'HS256', typ: 'JWT' }, { iat: Math.floor(Date.now() / 1000) }]
    const signed = claims.map((part) => Buffer.from(JSON.stringify(part)).toString('base64url')).join('.')
    return post(enginePort, method, params, {
      authorization: `Bearer ${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`,
    })
  }
  return {
    call,
    engine,
    /** Hands it a block as a beacon node does, makes that the head, and gives its verdict. */
    async adopt({ envelope: { executionPayload, executionRequests }, blobHashes, parentBeaconBlockRoot, hash }) {
      const verdict = await engine(
        'engine_newPayloadV4',
        executionPayload,
        blobHashes,
        parentBeaconBlockRoot,
        executionRequests,
      )
      const none = `0x${'0'.repeat(64)}`

      await engine(
        'engine_forkchoiceUpdatedV3',
        { headBlockHash: hash, safeBlockHash: none, finalizedBlockHash: none },
        null,
      )
      return verdict
    },
  }
}

export async function startGeth(program, genesis) {
  const folder = makeFolder()
  const secret = randomBytes(32)
  const port = await freePort()
  const enginePort = await freePort()
  const files = { 'genesis.json': JSON.stringify(genesis), 'geth.toml': OFFLINE, jwt: secret.toString('hex') }
  for (const [name, content] of Object.entries(files)) writeFileSync(join(folder, name), content)
  const options = { cwd: folder, env: { HOME: folder } }
  await promisify(execFile)(program, ['--datadir', '.', 'init', 'genesis.json'], options)
  const served = ['http', 'ws'].map(
    (kind) => `--${kind} --${kind}.addr 127.0.0.1 --${kind}.port ${port} --${kind}.api eth,miner,testing`,
  )
  const flags = `--datadir . --config geth.toml --networkid ${genesis.config.chainId} --nat none --nodiscover --syncmode full --cache 256
    --authrpc.addr 127.0.0.1 --authrpc.port ${enginePort} --authrpc.jwtsecret jwt --miner.gaslimit ${Number(genesis.gasLimit)} ${served.join(' ')}`

  const { call, engine, adopt } = gethClient(port, enginePort, secret)
  let child: ChildProcess
  const start = async () => {
    child = spawn(program, flags.split(/\s+/), { ...options, stdio: 'ignore' })
    while (!(await engine('eth_chainId').catch(() => false))) {
      if (child.exitCode !== null) throw new Error(`geth exited with ${child.exitCode}`)
      await sleep(50)
    }
  }
  const stop = async (signal) => child.kill(signal) && once(child, 'exit')
  await start()
  return {
    call,
    start,
    stop,
    adopt,
    urls: { http: `http://127.0.0.1:${port}`, ws: `ws://127.0.0.1:${port}`, ipc: `unix:${join(folder, 'geth.ipc')}` },
    close: () => stop('SIGKILL').then(() => removeFolder(folder)),
  }
}
