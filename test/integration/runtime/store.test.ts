import { appendFileSync, copyFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { startParent } from 'redoubt/image'
import { expect, onTestFinished, test } from 'vitest'
import { manifestFile, runHost } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, open, puppet } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { canMount, DISK_BYTES, diskWith, STORE_KEY, smallFileSystem } from '../../support/volumes.js'

/** A file that format 1 wrote. Every later release has to open it. */
const FORMAT_1 =
  'UkRCVFNUT1IAAAAB+CqU9MNXFbxYK+7DMvqF0IqhbDgKa2TW8qqroRpG33PSgH2DE84dOSXa2UGHspQ0MGLpunY5QzMeFXaje38rPQAAAFK1R69xUMFDHQPXXl/QiTbJuKZ/MBq1c4lgYB6Kv+m/egQv/AWUBP7UsWtuKRpaYRgwURTQOFl4kLJ6kug99Y21C9FzM9KMjEp/FXCuDs0AAAA0diDRwLSqqw/w/vkWnlEHQacUpsXN92zM6sp7x8mzvLNzc+oTVrk9zMSGlj6uoUhWAAAAM/wKZHu/Q1g69J/ly/sey2w12s96EacknDTaPsgYrkNrOI38wFVrPM615Mo7oHQm'

const keeper = { m: puppet({ store: true }) }
const local = (state, modules = keeper, rest = {}) => boot(manifestOf(modules, rest), { platform: 'none', state })

async function readAll({ store }, range) {
  const entries = []
  for await (const entry of store.entries(range)) entries.push(entry)
  return entries
}

test('values, batches, deletes and ranges survive a restart, and nothing is on the disk in clear', async () => {
  const state = folderWith()
  const first = await local(state)
  await first.inModule('m', async ({ store }) => {
    await store.put('private-key-name', { text: 'private-value', big: 2n ** 64n })
    await store.batch(Array.from({ length: 600 }, (_, n) => ({ put: `row/${String(n).padStart(3, '0')}`, value: n })))
    await store.batch([{ delete: 'row/598' }, { put: 'row/599', value: 'changed' }])
  })
  await first.close()
  expect(readFileSync(join(state, 'store/m.store'), 'latin1')).not.toMatch(/private|row\/5/)

  const second = await local(state)
  expect(await second.inModule('m', ({ store }) => store.get('private-key-name'))).toEqual({
    text: 'private-value',
    big: 2n ** 64n,
  })
  expect(await second.inModule('m', readAll, { prefix: 'row/' })).toHaveLength(599)
  expect(await second.inModule('m', readAll, { prefix: 'row/', after: 'row/596' })).toEqual([
    ['row/597', 597],
    ['row/599', 'changed'],
  ])
})

test('after kill -9 of the host, every acknowledged write is there and every batch is whole', async () => {
  const state = folderWith()
  const host = await runHost(manifestFile(manifestOf(keeper)), { flags: ['--platform', 'none', '--state', state] })
  await host.inModule('m', ({ store }) => {
    const write = async (lane) => {
      for (let n = 0; ; n++) {
        const id = `${lane}-${n}`
        const ballast = { put: `ballast/${lane}`, value: Buffer.alloc(100_000) }
        await store.batch([{ put: `pair/${id}/a`, value: id }, ballast, { put: `pair/${id}/b`, value: id }])
        console.log(`acknowledged ${id}`)
      }
    }
    for (const lane of [0, 1, 2, 3]) write(lane)
  })
  const acknowledged = () => host.logs.flatMap(({ msg }) => /^acknowledged (.*)/.exec(msg)?.[1] ?? [])
  await eventually(() => expect(acknowledged().length).toBeGreaterThan(60))
  host.child.kill('SIGKILL')
  await host.exited

  const stored = new Map(await (await local(state)).inModule('m', readAll, { prefix: 'pair/' }))
  expect(acknowledged().filter((id) => stored.get(`pair/${id}/a`) !== id)).toEqual([])
  expect([...stored.values()].filter((id) => !stored.has(`pair/${id}/a`) || !stored.has(`pair/${id}/b`))).toEqual([])
})

test('a store written in format 1 opens', async () => {
  const state = folderWith({ 'store.key': '11'.repeat(32), 'store/m.store': Buffer.from(FORMAT_1, 'base64') })
  expect(await (await local(state)).inModule('m', readAll)).toEqual([
    ['kept', { slot: 7, bytes: Buffer.of(1, 2), wei: 10n ** 20n }],
  ])
})

test("a record altered while the enclave runs, or another module's file, is refused", async () => {
  const state = folderWith()
  const modules = { m: puppet({ store: true }), other: puppet({ store: true }) }
  const enclave = await local(state, modules)
  await enclave.inModule('m', ({ store }) => store.put('key', 'value'))
  const file = join(state, 'store/m.store')
  const bytes = readFileSync(file)
  writeFileSync(file, bytes.with(-20, bytes.at(-20) ^ 1))
  expect((await failureOf(enclave.inModule('m', ({ store }) => store.get('key')))).code).toBe('STORE_ALTERED')
  await enclave.close()
  expect((await failureOf(local(state, modules))).code).toBe('STORE_ALTERED')
  writeFileSync(file, bytes)
  copyFileSync(file, join(state, 'store/other.store'))
  expect((await failureOf(local(state, modules))).code).toBe('STORE_KEY_WRONG')
})

test('the file shrinks when most of it is dead, and the quota counts only what is live', async () => {
  const state = folderWith()
  const enclave = await local(state, keeper, { store: { quota: '2MiB' } })
  await enclave.inModule('m', ({ store }) =>
    Promise.all(Array.from({ length: 40 }, (_, n) => store.put('one', Buffer.alloc(2 ** 20, n)))),
  )
  expect(await enclave.inModule('m', async ({ store }) => (await store.get('one'))[0])).toBe(39)
  expect(statSync(join(state, 'store/m.store')).size).toBeLessThan(8 * 2 ** 20)
  const put = (key, size) =>
    enclave.inModule('m', ({ store }, [name, bytes]) => store.put(name, Buffer.alloc(bytes)), [key, size])
  expect(await failureOf(put('two', 2 ** 20))).toMatchObject({
    code: 'STORE_FULL',
    message: expect.stringContaining('2097152'),
  })
  expect((await failureOf(put('k'.repeat(300), 1))).message).toContain('limit of 256 bytes')
})

test("with an operator's key the module waits for it, a boot without it is refused, and only the right key opens the store again", async () => {
  const state = folderWith()
  const manifest = manifestOf(keeper, { store: { key: 'operator' } })
  const key = STORE_KEY
  const first = await boot(manifest, { state })
  expect(first.health().modules.m).toMatchObject({ state: 'waiting', waitingFor: ['store-key'] })
  await first.provision({ 'store-key': key })
  await eventually(() => first.inModule('m', ({ store }) => store.put('key', 'value')))
  await first.close()
  expect(readdirSync(state).sort()).toEqual(['lock', 'simulator-root.pem', 'store'])
  expect((await failureOf(open(manifestOf(keeper), { state }))).code).toBe('STORE_KEY_MISMATCH')

  const second = await boot(manifest, { state })
  expect((await second.provision({ 'store-key': Buffer.alloc(32) })).results[0].error.code).toBe('STORE_KEY_WRONG')
  expect((await second.provision({ 'store-key': `0x${key.toString('hex')}\n` })).ok).toBe(true)
  expect(await eventually(() => second.inModule('m', ({ store }) => store.get('key')))).toBe('value')
})

test("with the enclave's own key the store outlives the module but not the enclave, and the old files are kept", async () => {
  const state = folderWith()
  const first = await boot(manifestOf(keeper), { state })
  await first.inModule('m', ({ store }) => store.put('key', 'value'))
  process.kill(first.starts('m')[0].pid, 'SIGKILL')
  await eventually(() => expect(first.starts('m')).toHaveLength(2))
  expect(await first.inModule('m', ({ store }) => store.get('key'))).toBe('value')
  expect((await failureOf(open(manifestOf(keeper), { state }))).code).toBe('STATE_IN_USE')
  await first.close()

  const second = await boot(manifestOf(keeper), { state })
  expect(await second.inModule('m', ({ store }) => store.get('key'))).toBeUndefined()
  expect(readdirSync(second.logs.find(({ movedTo }) => movedTo).movedTo)).toEqual(['m.store'])
})

test('near the quota, writes keep their order and concurrent batches cannot claim the same room', async () => {
  const enclave = await local(folderWith(), keeper, { store: { quota: '1MiB' } })
  const outcome = await enclave.inModule('m', async ({ store }) => {
    const big = Buffer.alloc(900_000)
    await store.put('old', big)
    await Promise.all([store.delete('old'), store.put('k', Buffer.alloc(200_000)), store.put('k', 'newest')])
    await store.put('old', Buffer.alloc(600_000))
    const swaps = ['a', 'b', 'c'].map((key) =>
      store.batch([{ delete: 'old' }, { put: key, value: Buffer.alloc(600_000) }]),
    )
    const settled = await Promise.allSettled(swaps)
    return [await store.get('k'), ...settled.map(({ reason }) => reason?.code ?? 'stored')]
  })
  expect(outcome).toEqual(['newest', 'stored', 'STORE_FULL', 'STORE_FULL'])
})

const operated = manifestOf(keeper, { store: { key: 'operator' } })

async function unlocked(options) {
  const enclave = await boot(operated, options)
  expect((await enclave.provision({ 'store-key': STORE_KEY })).ok).toBe(true)
  await eventually(() => expect(enclave.health().modules.m.state).toBe('running'))
  return enclave
}

async function parentOn(start) {
  const parent = await start({ listen: `unix:${join(folderWith(), 'socket')}`, log: { write() {} } })
  onTestFinished(parent.close)
  return { parent: parent.listen }
}

/** Another program takes what the store has left. */
function takeTheRest(folder) {
  expect(() => appendFileSync(join(folder, 'other'), Buffer.alloc(DISK_BYTES))).toThrow('ENOSPC')
}

const FULL_DISKS = {
  'a folder': async () => {
    const state = await smallFileSystem()
    return { options: { state }, state }
  },
  "the parent's folder": async () => {
    const state = await smallFileSystem()
    return { options: await parentOn((options) => startParent({ ...options, state })), state }
  },
  "the parent's bare disk": async () => {
    const { DiskVolume } = await import('../../../image/init/disk-volume.js')
    const { serveParent } = await import('../../../image/parent/daemon.js')
    const volume = await DiskVolume.open(diskWith(), DISK_BYTES)
    return { options: await parentOn((options) => serveParent(options, volume)) }
  },
}

// Without root, a file stands in for the small file systems.
test.each(Object.keys(FULL_DISKS).filter((kind) => kind.endsWith('folder') === canMount()))(
  'when %s is full, health, a metric and one log line say so, and deleting mends it after a restart',
  async (kind) => {
    const { options, state } = await FULL_DISKS[kind]()
    const first = await unlocked(options)
    const { count, codes } = await first.inModule('m', async ({ store }) => {
      const outcome = { count: 0, codes: [] }
      await store.put('kept', 'value')
      while (outcome.codes.length < 3) {
        await store.put(`large/${outcome.count}`, Buffer.alloc(2 ** 20)).then(
          () => outcome.count++,
          ({ code }) => outcome.codes.push(code),
        )
      }
      return outcome
    })
    expect(codes).toEqual(['STORE_FULL', 'STORE_FULL', 'STORE_FULL'])
    const health = await first.fetch('/health')
    expect([health.status, health.json().modules.m.problems]).toMatchObject([503, [{ code: 'STORE_DISK_FULL' }]])
    expect((await first.fetch('/metrics')).text).toContain(
      'redoubt_module_problem{module="m",code="STORE_DISK_FULL"} 1',
    )
    expect(first.logs.filter(({ module, level }) => module === 'm' && level !== 'info')).toMatchObject([
      { problem: 'STORE_DISK_FULL' },
    ])
    await first.close()
    if (state) takeTheRest(state)

    const second = await unlocked(options)
    const recover = async ({ store }, length) => {
      for (let at = 0; at < length; at++) await store.delete(`large/${at}`)
      for (let at = 0; at < length - 2; at++) await store.put(`new/${at}`, Buffer.alloc(2 ** 20))
      return store.get('kept')
    }
    expect(await second.inModule('m', recover, count)).toBe('value')
    expect(second.health().ok).toBe(true)
  },
)
