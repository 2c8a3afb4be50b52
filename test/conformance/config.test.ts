// These files name outside hosts, so they are inspected and never run.
import { join } from 'node:path'
import { fromCommitBoost, inspectManifest } from 'redoubt'
import { expect, test } from 'vitest'
import { partialChainSchema } from '../../ethereum/forks/chain-schema.js'
import { folderWith } from '../support/folders.js'
import { readVector, readVectorJson } from './vectors.js'

const { entries } = readVectorJson('config', 'index.json')
const casesOf = (kind) =>
  entries.filter((entry) => entry.kind === kind).map(({ files: [file], expected }) => [file, expected])

/** The modules' settings by name, for a file that lies as it does in Commit-Boost's repository. */
async function settingsOf(toml) {
  const data = entries.map(({ files: [file] }) => [`tests/data/${file}`, readVector('config', file)])
  const folder = folderWith({ 'cb.toml': toml, ...Object.fromEntries(data) })
  const { modules } = await inspectManifest(fromCommitBoost(join(folder, 'cb.toml'), { env: {} }), {
    platform: 'sim-tdx',
  })
  return Object.fromEntries(modules.map(({ name, settings }) => [name, settings]))
}

test.each(casesOf('Commit-Boost config'))('%s gives its chain, relays, muxes and modules', async (file, expected) => {
  const { pbs, signer } = await settingsOf(readVector('config', file))
  const { chain } = expected
  expect(partialChainSchema.parse(pbs.chain)).toEqual(
    chain.path
      ? {
          ...partialChainSchema.parse('holesky'),
          genesisTime: chain.genesis_time_secs,
          genesisValidatorsRoot: undefined,
          forkSlots: expect.any(Object),
          forkVersions: {},
        }
      : partialChainSchema.parse(chain),
  )
  expect({
    relays: pbs.relays.length,
    muxes: pbs.mux?.length ?? 0,
    modules: Object.keys(signer?.clients ?? {}).sort(),
    listen: pbs.listen,
    minimum: pbs.min_bid_eth,
  }).toEqual({
    relays: expected.relays,
    muxes: expected.muxes,
    modules: expected.modules.toSorted(),
    listen: `127.0.0.1:${expected.port}`,
    minimum: expected.min_bid_eth,
  })
})

test.each(casesOf('mux key list'))('%s gives its keys', async (file, { keys }) => {
  const [relay] = /^url = .*$/m.exec(readVector('config', 'minimal.toml'))
  const mux = `[[mux]]\nid = "file"\nloader = "./tests/data/${file}"\n[[mux.relays]]\n${relay}`
  const { pbs } = await settingsOf(`${readVector('config', 'minimal.toml')}\n${mux}`)
  expect(pbs.mux[0].validator_pubkeys).toHaveLength(keys)
})

test.each(casesOf('chain spec'))('%s gives the chain that we know by name', async (file, expected) => {
  const { pbs } = await settingsOf(String(readVector('config', 'custom_chain.toml')).replace('holesky_spec.json', file))
  const { id, genesisForkVersion, forkSlots } = partialChainSchema.parse(pbs.chain)
  expect([String(id), genesisForkVersion, String(forkSlots.fulu / 32)]).toEqual([
    expected.chain_id,
    expected.genesis_fork_version,
    expected.fulu_fork_epoch,
  ])
  // Hoodi's file is from before Gloas was scheduled there.
  const since = file.startsWith('hoodi') ? { gloas: 4_595_712 } : {}
  expect(partialChainSchema.parse(file.split('_')[0]).forkSlots).toMatchObject({ ...forkSlots, ...since })
})
