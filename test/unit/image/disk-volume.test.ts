import { createHash } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { open } from 'node:fs/promises'
import fc from 'fast-check'
import { expect, onTestFinished, test, vi } from 'vitest'
import { DiskVolume } from '../../../image/init/disk-volume.js'
import { DISK_BYTES, diskWith, MIB, openStores, storesOn } from '../../support/volumes.js'

/** Bytes that differ from place to place, and from seed to seed. */
const noise = (length, seed) => createHash('shake128', { outputLength: length }).update(`${seed}`).digest()

async function contentOf(path) {
  const volume = await DiskVolume.open(path, DISK_BYTES)
  const names = (await volume.list()).sort()
  const files = await Promise.all(
    names.map(async (name) => [name, (await volume.read(name, 0, DISK_BYTES)).toString('latin1')]),
  )
  await volume.close()
  return Object.fromEntries(files)
}

test('any run of operations leaves what a folder would hold, also after reopening', async () => {
  const name = fc.constantFrom('a', 'b', 'c')
  const size = fc.oneof(fc.nat(100), fc.integer({ min: MIB - 2, max: MIB + 2 }))
  const steps = fc.array(
    fc.tuple(fc.constantFrom('create', 'append', 'append', 'truncate', 'rename', 'remove'), name, name, size),
    { maxLength: 12 },
  )
  const path = diskWith()
  const check = async (operations) => {
    const volume = await DiskVolume.open(diskWith(undefined, path), DISK_BYTES)
    const model = {}
    for (const [at, [operation, file, other, length]] of operations.entries()) {
      const bytes = noise(length, at)
      if (operation === 'create' || !(file in model)) {
        await volume.create(file, bytes)
        model[file] = bytes.toString('latin1')
      } else if (operation === 'append') {
        await volume.write(file, model[file].length, bytes)
        model[file] += bytes.toString('latin1')
      } else if (operation === 'truncate') {
        await volume.truncate(file, length)
        model[file] = model[file].slice(0, length)
      } else if (operation === 'remove' || file !== other) {
        await (operation === 'remove' ? volume.remove(file) : volume.rename(file, other))
        if (operation === 'rename') model[other] = model[file]
        delete model[file]
      }
    }
    await volume.close()
    const found = await contentOf(path)
    return Object.keys({ ...found, ...model }).every((file) => found[file] === model[file])
  }
  await fc.assert(fc.asyncProperty(steps, check), { seed: 6, numRuns: 25 })
})

test('a power cut at any point, with any of the unflushed writes torn, keeps every acknowledged change', async () => {
  const path = diskWith()
  const probe = await open(path)
  const handles = Object.getPrototypeOf(probe)
  await probe.close()
  const history = []
  const { write, datasync } = handles
  const spies = [
    vi.spyOn(handles, 'write').mockImplementation(function (bytes, from, length, position) {
      history.push({ position, bytes: Buffer.from(bytes.subarray(from, from + length)) })
      return write.call(this, bytes, from, length, position)
    }),
    vi.spyOn(handles, 'datasync').mockImplementation(function () {
      history.push('flush')
      return datasync.call(this)
    }),
  ]
  const restore = () => spies.map((spy) => spy.mockRestore())
  onTestFinished(restore)

  const states = [{}, { a: 'one' }, { a: 'onetwo' }, { a: 'onetwo', b: 'new' }, { a: 'new' }, { a: 'new', c: 'reused' }]
  const volume = await DiskVolume.open(path, DISK_BYTES)
  const acknowledgedAt = []
  for (const step of [
    () => volume.create('a', Buffer.from('one')),
    () => volume.write('a', 3, Buffer.from('two')),
    () => volume.create('b', Buffer.from('new')),
    () => volume.rename('b', 'a'),
    () => volume.create('c', Buffer.from('reused')),
  ]) {
    await step()
    acknowledgedAt.push(history.length)
  }
  await volume.close()
  restore()

  for (let cut = history.indexOf('flush') + 1; cut <= history.length; cut++) {
    const flushed = history.lastIndexOf('flush', cut - 1)
    const done = acknowledgedAt.filter((at) => at <= cut).length
    // Each unflushed write is lost, torn or whole.
    for (let fates = 0; fates < 3 ** (cut - flushed - 1); fates++) {
      const disk = Buffer.alloc(5 * MIB)
      for (const [at, entry] of history.slice(0, cut).entries()) {
        const fate = at < flushed ? 2 : Math.floor(fates / 3 ** (at - flushed - 1)) % 3
        if (entry !== 'flush' && fate > 0)
          disk.set(fate === 1 ? noise(entry.bytes.length, at) : entry.bytes, entry.position)
      }
      expect(states.slice(done, done + 2), `cut at ${cut}`).toContainEqual(await contentOf(diskWith(disk, path)))
    }
  }
})

test('a store on it is rewritten in place of growing, and a full disk refuses by name and goes on', async () => {
  const path = diskWith()
  const stores = await openStores(await DiskVolume.open(path, DISK_BYTES))
  onTestFinished(() => stores.close())
  const store = stores.of('m')
  for (let round = 0; round < 40; round++) await store.write([{ key: 'same', value: Buffer.alloc(MIB, round) }])
  const fill = async () => {
    for (let at = 0; ; at++) await store.write([{ key: `row/${at}`, value: Buffer.alloc(MIB) }])
  }
  await expect(fill()).rejects.toMatchObject({ code: 'STORE_FULL', message: expect.stringContaining(path) })
  expect((await store.get('same'))[0]).toBe(39)
})

test('a disk that holds anything else, a newer format or two damaged tables is left as it is', async () => {
  const ours = diskWith()
  await contentOf(ours)
  const edited = (change) => [0, MIB / 2].reduce((bytes, at) => change(bytes, at) && bytes, readFileSync(ours))
  for (const [bytes, code] of [
    [Buffer.concat([Buffer.alloc(1080), Buffer.of(0x53, 0xef)], DISK_BYTES), 'STORE_DISK'],
    [edited((bytes, at) => bytes.writeUInt32BE(2, at + 8)), 'STORE_FORMAT'],
    [edited((bytes, at) => bytes.write('!', at + 50)), 'STORE_ALTERED'],
  ]) {
    const path = diskWith(bytes)
    await expect(DiskVolume.open(path, DISK_BYTES)).rejects.toMatchObject({ code })
    expect(readFileSync(path).equals(bytes)).toBe(true)
  }
})

test('the log says so when the second table has to stand in for the first', async () => {
  const path = diskWith()
  await contentOf(path)
  const damaged = readFileSync(path).fill('!', 50, 51)
  const stores = storesOn(await DiskVolume.open(diskWith(damaged, path), DISK_BYTES))
  await stores.close()
  expect(stores.logs).toEqual([{ msg: expect.stringContaining(`The first table on ${path} is damaged`) }])
})

test('files that are set aside are hidden, and take room only if their key may come back', async () => {
  const volume = await DiskVolume.open(diskWith(), DISK_BYTES)
  onTestFinished(() => volume.close())
  for (let boot = 0; boot < 4; boot++) {
    await volume.create('m.store', Buffer.alloc(7 * MIB))
    await volume.setAside(boot > 0)
    expect(await volume.list()).toEqual([])
  }
  expect(await volume.findAside('m.store', 1)).toEqual([{ set: 'unreadable/1/', start: Buffer.of(0) }])
})

test('a disk of format 1 opens', async () => {
  const table =
    '524442544449534b0000000100000044343d259709c9727d8fa985c979955b296e50577ae2c4ea47f9e24ba76bdfe6877b226368756e6b4279746573223a313034383537362c2266696c6573223a5b5b226d2e73746f7265222c7b2273697a65223a362c226368756e6b73223a5b315d7d5d5d7d'
  const path = diskWith(Buffer.concat([Buffer.concat([Buffer.from(table, 'hex')], 2 * MIB), Buffer.from('stored')]))
  expect(await contentOf(path)).toEqual({ 'm.store': 'stored' })
})
