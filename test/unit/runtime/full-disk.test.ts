import { join } from 'node:path'
import fc from 'fast-check'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { DiskVolume } from '../../../image/init/disk-volume.js'
import { FolderVolume } from '../../../runtime/store/folder-volume.js'
import { StoreFiles } from '../../../runtime/store/store-files.js'
import {
  canMount,
  DISK_BYTES,
  diskWith,
  entriesOf,
  MemoryVolume,
  MIB,
  openStores,
  STORE_KEY,
  smallFileSystem,
} from '../../support/volumes.js'

const put = (store, key, bytes, fill = key) => store.write([{ key, value: Buffer.alloc(bytes, fill) }])
const keysOf = async (store) => (await entriesOf(store)).map(([key]) => key)
const isRefused = (error) => expect(error.code).toBe('STORE_FULL') ?? true

/** Puts values until one is refused, and gives the keys of the others. */
async function fill(store, prefix, bytes) {
  const keys = []
  const next = () => `${prefix}/${keys.length}`
  while (!(await put(store, next(), bytes).catch(isRefused))) keys.push(next())
  return keys
}

async function expectHolds(store, keys) {
  const entries = await entriesOf(store)
  expect(entries.map(([key]) => key)).toEqual(keys.toSorted())
  expect(entries.filter(([key, value]) => !value.equals(Buffer.alloc(value.length, key)))).toHaveLength(0)
}

/** Each gives a function that opens the same disk again. */
const DISKS = {
  'a bare disk': async () => {
    const path = diskWith()
    return () => DiskVolume.open(path, DISK_BYTES)
  },
  [canMount() ? 'a real file system' : 'a stand-in for a file system']: async () => {
    const standIn = !canMount() && new MemoryVolume()
    if (standIn) return () => standIn
    const folder = join(await smallFileSystem(), 'store')
    return () => new FolderVolume(folder)
  },
}

describe.each(Object.keys(DISKS))('on %s', (kind) => {
  async function machine(options) {
    const attach = await DISKS[kind]()
    const running = []
    const stop = () => running.pop()?.close()
    onTestFinished(stop)
    const restart = async () => {
      await stop()
      running.push(await openStores(await attach(), options))
      return running[0]
    }
    return { attach, restart }
  }

  test('deleting a few values makes room for as many, also after a restart, and loses no other', async () => {
    const { restart } = await machine()
    let stores = await restart()
    const large = await fill(stores.of('m'), 'large', MIB)
    const small = [...(await fill(stores.of('m'), 'small', 100_000)), ...(await fill(stores.of('m'), 'tiny', 9000))]
    expect(large.length).toBeGreaterThanOrEqual(10)
    expect(stores.problemsOf('m')).toEqual(['STORE_DISK_FULL'])

    stores = await restart()
    for (const key of large.splice(0, 3)) await stores.of('m').write([{ key }])
    const again = await fill(stores.of('m'), 'again', MIB)
    expect(again.length).toBeGreaterThanOrEqual(2)
    for (const key of large) await stores.of('m').write([{ key }])
    await stores.of('m').settle()
    expect([stores.problemsOf('m'), stores.logs]).toEqual([[], []])
    await expectHolds((await restart()).of('m'), [...small, ...again])
  })

  test('the largest values can be deleted from behind each other', async () => {
    const store = (await (await machine()).restart()).of('m')
    const [first, ...others] = await fill(store, 'huge', 4 * MIB)
    const rest = await fill(store, 'rest', 200_000)
    await store.write([{ key: first }])
    await put(store, 'next', 2 * MIB)
    await expectHolds(store, [...others, ...rest, 'next'])
  })

  test("one module's deletes make room for another, and only the refused one shows a problem", async () => {
    const stores = await (await machine({ modules: ['m', 'other'] })).restart()
    const keys = await fill(stores.of('m'), 'large', MIB)
    expect([stores.problemsOf('m'), stores.problemsOf('other')]).toEqual([['STORE_DISK_FULL'], []])
    const own = await fill(stores.of('other'), 'own', MIB)
    const deleting = stores.of('m').write(keys.splice(0, 4).map((key) => ({ key })))
    await Promise.all([deleting.then(() => put(stores.of('other'), 'new', MIB)), entriesOf(stores.of('other'))])
    await expectHolds(stores.of('other'), [...own, 'new'])
    await expectHolds(stores.of('m'), keys)
  })

  test('a disk that was filled without a reserve opens, and gives up the room of its deleted values', async () => {
    const { attach, restart } = await machine()
    const volume = await attach()
    const files = await StoreFiles.create({ volume, storeKey: STORE_KEY, module: 'm' })
    const append = (key, bytes) => files.append([{ key, value: bytes && Buffer.alloc(bytes, key), commits: true }])
    await append('kept', 10)
    const keys = []
    while (
      await append(`large/${keys.length}`, 1_400_000).then(
        () => true,
        () => false,
      )
    )
      keys.push(`large/${keys.length}`)
    await volume.close()

    const stores = await restart()
    expect(stores.problemsOf('m')).toEqual(['STORE_DISK_FULL'])
    for (const key of keys) await stores.of('m').write([{ key }])
    await put(stores.of('m'), 'new', MIB)
    await expectHolds(stores.of('m'), ['kept', 'new'])
    expect(stores.problemsOf('m')).toEqual([])
  })
})

test('a store whose rewrite in place failed half way still opens after a copy is asked for', async () => {
  const volume = new MemoryVolume()
  const files = await StoreFiles.create({ volume, storeKey: STORE_KEY, module: 'm' })
  await files.append([{ key: 'kept', value: Buffer.alloc(10, 'kept'), commits: true }])
  vi.spyOn(volume, 'write').mockRejectedValueOnce(new Error('The disk is away.'))
  await expect(files.drain()).rejects.toThrow('The disk is away.')
  await files.copy()

  const stores = await openStores(volume)
  onTestFinished(() => stores.close())
  await expectHolds(stores.of('m'), ['kept'])
})

test('a store whose rewrite in place failed as it began still opens after a copy', async () => {
  const volume = new MemoryVolume()
  const files = await StoreFiles.create({ volume, storeKey: STORE_KEY, module: 'm' })
  await files.append([{ key: 'kept', value: Buffer.alloc(10, 'kept'), commits: true }])
  volume.onChange = vi.fn().mockImplementationOnce(() => {
    throw new Error('The folder could not be synced.')
  })
  await expect(files.drain()).rejects.toThrow('could not be synced')
  expect(await volume.list()).toContain('m.store.successor')
  expect(await files.copy()).toBe(true)

  const stores = await openStores(volume)
  onTestFinished(() => stores.close())
  await expectHolds(stores.of('m'), ['kept'])
})

test('more deletes than the reserve has room for all pass, while writes beside them are refused', async () => {
  const store = (await openStores(new MemoryVolume(3 * MIB))).of('m')
  const keys = []
  const row = (at) => `${keys.length + at}`.padStart(200, '0')
  for (;;) {
    const rows = Array.from({ length: 100 }, (_, at) => row(at))
    if (await store.write(rows.map((key) => ({ key, value: Buffer.of(1) }))).catch(isRefused)) break
    keys.push(...rows)
  }
  expect(keys.length * 200).toBeGreaterThan(MIB)
  const writes = [put(store, 'large', 2 * MIB), store.write([{ key: keys.pop() }])]
  expect((await Promise.allSettled(writes)).map(({ status }) => status)).toEqual(['rejected', 'fulfilled'])
  while (keys.length > 0) await store.write(keys.splice(0, 1000).map((key) => ({ key })))
  await put(store, 'large', MIB / 2)
  expect(await keysOf(store)).toEqual(['large'])
})

test("the problem ends without a write when the machine's owner makes room", async () => {
  vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] })
  onTestFinished(() => vi.useRealTimers())
  const volume = new MemoryVolume(2 * MIB)
  const stores = await openStores(volume)
  await fill(stores.of('m'), 'row', 100_000)
  await vi.advanceTimersToNextTimerAsync()
  await entriesOf(stores.of('m'))
  expect(stores.problemsOf('m')).toEqual(['STORE_DISK_FULL'])
  volume.bytes += MIB
  await vi.advanceTimersToNextTimerAsync()
  await entriesOf(stores.of('m'))
  expect(stores.problemsOf('m')).toEqual([])
})

test('a full quota and a failing disk show as problems until they end, and the failure is logged once', async () => {
  const volume = new MemoryVolume()
  const stores = await openStores(volume, { quotaBytes: MIB })
  const store = stores.of('m')
  const [key] = await fill(store, 'row', 400_000)
  await put(store, 'small', 1)
  expect(stores.problemsOf('m')).toEqual(['STORE_FULL'])
  await store.write([{ key }])
  expect(stores.problemsOf('m')).toEqual([])

  const broken = vi.spyOn(volume, 'write').mockRejectedValue(Object.assign(new Error('i/o error'), { code: 'EIO' }))
  for (const each of ['a', 'b']) await expect(put(store, each, 1)).rejects.toMatchObject({ code: 'EIO' })
  expect(stores.problemsOf('m')).toEqual(['STORE_FAILING'])
  expect(stores.logs).toEqual([{ module: 'm', msg: expect.stringContaining('i/o error') }])
  broken.mockRestore()
  await put(store, 'a', 1)
  expect(stores.problemsOf('m')).toEqual([])
})

const SMALL_DISK = 2 * MIB
const stateOf = async (store) =>
  Object.fromEntries((await entriesOf(store)).map(([key, value]) => [key, `${value.length}:${value[0]}`]))

test('a crash at any point of any run on a full disk keeps all that was acknowledged, and deleting still helps', async () => {
  const change = fc.tuple(fc.nat(13), fc.constantFrom(0, 10, 90_000, 150_000, 150_000))
  const run = fc.array(fc.array(change, { minLength: 1, maxLength: 3 }), { minLength: 30, maxLength: 30 })
  let crashesWithTwoFiles = 0
  for (const batches of fc.sample(run, { seed: 5, numRuns: 3 })) {
    const volume = new MemoryVolume(SMALL_DISK)
    const store = (await openStores(volume)).of('m')
    const crashes = []
    let acknowledged = {}
    for (const [round, batch] of batches.entries()) {
      const next = { ...acknowledged }
      const changes = batch.map(([key, bytes]) => {
        if (bytes > 0) next[key] = `${bytes}:${round}`
        else delete next[key]
        return { key: `${key}`, value: bytes > 0 ? Buffer.alloc(bytes, round) : undefined }
      })
      const allowed = [acknowledged, next]
      volume.onChange = (name) => name !== 'reserve' && crashes.push({ files: [...volume.files], allowed })
      if (!(await store.write(changes).catch(isRefused))) acknowledged = next
      volume.onChange = () => crashes.push({ files: [...volume.files], allowed: [acknowledged] })
      await store.settle()
    }
    expect(await stateOf(store)).toEqual(acknowledged)

    for (const { files, allowed } of crashes) {
      if (files.some(([name]) => name === 'm.store.successor')) crashesWithTwoFiles++
      const stores = await openStores(new MemoryVolume(SMALL_DISK, files))
      const found = await stateOf(stores.of('m'))
      expect(allowed).toContainEqual(found)
      if (files.some(([name]) => name.startsWith('m.store.'))) {
        await stores.of('m').write(Object.keys(found).map((key) => ({ key })))
        await put(stores.of('m'), 'new', 400_000)
      }
      await stores.close()
    }
  }
  expect(crashesWithTwoFiles).toBeGreaterThan(30)
})

/** The files at each moment of one rewrite in place. `old` was deleted before it. */
async function momentsOfDrain() {
  const volume = new MemoryVolume(3 * MIB)
  const store = (await openStores(volume)).of('m')
  await put(store, 'old', 150_000)
  const keys = await fill(store, 'row', 150_000)
  const moments = []
  volume.onChange = () => volume.files.has('m.store.successor') && moments.push(new Map(volume.files))
  await store.write([{ key: 'old' }])
  await store.settle()
  return { keys, moments }
}

test('a rewrite in place that finds no room half way leaves a store that works, and goes on later', async () => {
  const { keys, moments } = await momentsOfDrain()
  const volume = new MemoryVolume(0, moments[4])
  volume.bytes -= volume.freeBytes - 4096
  const store = (await openStores(volume)).of('m')
  await store.write([{ key: keys.shift() }])
  await expectHolds(store, keys)
  expect([...volume.files.keys()]).toContain('m.store.successor')
  volume.bytes = 3 * MIB
  await expectHolds((await openStores(volume)).of('m'), keys)
  expect([...volume.files.keys()]).not.toContain('m.store.successor')
})

test('the two files of a rewrite are refused, untouched, unless they make up the whole store', async () => {
  const { moments } = await momentsOfDrain()
  const early = [...moments[2]].filter(([name]) => name === 'm.store.successor')
  for (const files of [[...moments.at(-1), ...early], early]) {
    const volume = new MemoryVolume(3 * MIB, files)
    volume.onChange = (name) => expect.unreachable(`${name} was changed`)
    await expect(openStores(volume)).rejects.toMatchObject({ code: 'STORE_ALTERED' })
  }
})
