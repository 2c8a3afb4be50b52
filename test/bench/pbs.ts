// getHeader through Redoubt and through the peers that MEV_BOOST_BIN and COMMIT_BOOST_PBS_BIN name, on the same relays.

import { type ChildProcess, fork, spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { Agent, get } from 'node:http'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { setTimeout as sleep } from 'node:timers/promises'
import { stringify } from 'smol-toml'
import { GENESIS_FORK_VERSION, PARENT_HASH, PROPOSER, SLOTS } from '../support/builder-messages.js'
import { freePort } from '../support/free-port.js'
import { makeFolder, ROOT, removeFolder } from '../support/scratch.js'
import { median, percentile, type Row } from './measure.js'

const ROUNDS = 200
const REQUESTS_A_ROUND = 10
const STARTS = 9
/** Lets each program finish what it does after answering. */
const GAP_MS = 2
const HEADER = `/eth/v1/builder/header/${SLOTS.deneb}/${PARENT_HASH}/${PROPOSER}`

type Setup = { port: number; relays: string[]; genesis: number; folder: string }
type Sidecar = { time(): Promise<number>; stop(): Promise<unknown> }

const { MEV_BOOST_BIN, COMMIT_BOOST_PBS_BIN } = process.env
const quiet = { stdio: 'ignore', env: {} } as const
const flagsOf = ({ port, relays, genesis }: Setup): string[] => [
  ...['-addr', `127.0.0.1:${port}`, '-relays', relays.join()],
  ...['-genesis-fork-version', GENESIS_FORK_VERSION, '-genesis-timestamp', String(genesis)],
]

const redoubt = (setup: Setup): ChildProcess =>
  spawn(process.execPath, [join(ROOT, 'dist/cli.js'), 'pbs', '--platform', 'none', ...flagsOf(setup)], quiet)

function commitBoost({ port, relays, genesis, folder }: Setup): ChildProcess {
  const chain = { genesis_time_secs: genesis, slot_time_secs: 12, genesis_fork_version: GENESIS_FORK_VERSION }
  const file = join(folder, 'cb.toml')
  const pbs = { host: '127.0.0.1', port, relay_check: false }
  writeFileSync(file, stringify({ chain, pbs, relays: relays.map((url, at) => ({ id: `relay-${at}`, url })) }))
  return spawn(COMMIT_BOOST_PBS_BIN, { ...quiet, env: { CB_CONFIG: file } })
}

const PEERS = [
  MEV_BOOST_BIN && { name: 'mev-boost', launch: (setup: Setup) => spawn(MEV_BOOST_BIN, flagsOf(setup), quiet) },
  COMMIT_BOOST_PBS_BIN && { name: 'Commit-Boost', launch: commitBoost },
].filter(Boolean)

/** Resolves once the status route answers, over the connection that the bids then use, as with a beacon node. */
async function start(launch: (setup: Setup) => ChildProcess, setup: Omit<Setup, 'port'>): Promise<Sidecar> {
  const port = await freePort()
  const child = launch({ ...setup, port })
  const exited = once(child, 'exit')
  const agent = new Agent({ keepAlive: true })
  const ask = async (path: string): Promise<string> => {
    const headers = { accept: 'application/json' }
    return text((await once(get({ host: '127.0.0.1', port, path, agent, headers }), 'response'))[0])
  }
  while ((await ask('/eth/v1/builder/status').catch(() => undefined)) === undefined) {
    if (child.exitCode !== null) throw new Error(`${child.spawnfile} exited with ${child.exitCode}.`)
    await sleep(20)
  }
  const best = `"${(setup.relays.length === 1 ? 3n : 8n) * 10n ** 16n}"`
  return {
    async time() {
      await sleep(GAP_MS)
      const began = performance.now()
      const reply = await ask(HEADER)
      const ms = performance.now() - began
      if (!reply.includes(best)) throw new Error(`${child.spawnfile} did not give the best bid: ${reply}`)
      return ms
    },
    stop() {
      agent.destroy()
      child.kill()
      return exited
    },
  }
}

async function compare(setup: Omit<Setup, 'port'>): Promise<Row[]> {
  const sidecars = []
  for (const launch of [redoubt, ...PEERS.map((peer) => peer.launch)]) sidecars.push(await start(launch, setup))
  const times = sidecars.map(() => [])
  try {
    for (let round = 0; round < ROUNDS; round++) {
      for (const [at, { time }] of sidecars.entries()) {
        for (let request = 0; request < REQUESTS_A_ROUND; request++) times[at].push(await time())
      }
    }
  } finally {
    await Promise.all(sidecars.map(({ stop }) => stop()))
  }
  const firsts = []
  for (let run = 0; run < STARTS; run++) {
    const { time, stop } = await start(redoubt, setup)
    await sleep(500)
    firsts.push(await time().finally(stop))
  }
  const count = setup.relays.length
  const row = (name: string, ours: number, theirs: number, whose: string, target: string): Row => ({
    name: `getHeader with ${count} ${count === 1 ? 'relay' : 'relays'}, ${name}`,
    ours: `${ours.toFixed(2)} ms`,
    baseline: `${theirs.toFixed(2)} ms, ${whose}`,
    ratio: ours / theirs,
    target,
  })
  const [ours, ...theirs] = times
  return [
    ...PEERS.flatMap(({ name }, at) =>
      [50, 99].map((rank) => {
        const target = name === 'mev-boost' ? '< 1× the time' : count > 1 ? '≤ 1× the time' : 'none'
        return row(`p${rank}`, percentile(ours, rank / 100), percentile(theirs[at], rank / 100), name, target)
      }),
    ),
    row('first after the start', median(firsts), median(ours), 'our own p50', '≤ 2× the time'),
  ]
}

export async function benchPbs(): Promise<Row[]> {
  const folder = makeFolder()
  const relays = fork(join(ROOT, 'test/bench/relay-process.ts'))
  try {
    const [{ urls, genesis }] = await once(relays, 'message')
    return [
      ...(await compare({ relays: urls.slice(0, 1), genesis, folder })),
      ...(await compare({ relays: urls, genesis, folder })),
    ]
  } finally {
    relays.kill()
    removeFolder(folder)
  }
}
