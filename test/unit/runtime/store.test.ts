import { spawn } from 'node:child_process'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { build } from 'esbuild'
import fc from 'fast-check'
import { expect, test, vi } from 'vitest'
import { FolderVolume } from '../../../runtime/store/folder-volume.js'
import { folderWith, ROOT } from '../../support/folders.js'
import { entriesOf, MemoryVolume, MIB, openStores, STORE_KEY } from '../../support/volumes.js'

const one = Buffer.of(1)

async function smallStore() {
  const volume = new MemoryVolume()
  const store = (await openStores(volume)).of('m')
  const file = () => volume.files.get('m.store')
  const ends = [file().length]
  for (const names of [['a'], ['b', 'c'], ['d']]) {
    await store.write(names.map((name) => ({ key: name, value: Buffer.from(name) })))
    ends.push(file().length)
  }
  const reopen = async (content) => {
    volume.files.set('m.store', content)
    const stores = await openStores(volume)
    return { keys: (await entriesOf(stores.of('m'))).map(([name]) => name).join(''), logs: stores.logs }
  }
  return { volume, ends, bytes: file(), file, reopen }
}

test('a change to any byte of the file is detected', async () => {
  const { bytes, reopen } = await smallStore()
  for (const at of bytes.keys()) {
    await expect(reopen(Buffer.from(bytes.with(at, bytes[at] ^ 0x10))), `byte ${at}`).rejects.toMatchObject({
      code: expect.stringMatching(/^STORE_(ALTERED|FORMAT|KEY_WRONG)$/),
    })
  }
})

test('a record that is removed, repeated or moved is detected', async () => {
  const { bytes, ends, reopen } = await smallStore()
  const [header, a, bc, d] = ends.map((end, at) => bytes.subarray(ends[at - 1] ?? 0, end))
  for (const parts of [
    [a, d],
    [bc, d],
    [a, bc, d, a],
    [a, d, bc],
  ]) {
    await expect(reopen(Buffer.concat([header, ...parts]))).rejects.toMatchObject({ code: 'STORE_ALTERED' })
  }
})

test('a write cut short at any byte loses only its own batch, and the log says what was dropped', async () => {
  const { bytes, ends, file, reopen } = await smallStore()
  const dropping = (count, from) => [{ module: 'm', msg: expect.stringContaining(`${count} bytes from byte ${from} `) }]
  for (let size = ends[0]; size <= bytes.length; size++) {
    const whole = ends.findLastIndex((end) => end <= size)
    expect(await reopen(bytes.subarray(0, size))).toEqual({
      keys: ['', 'a', 'abc', 'abcd'][whole],
      logs: size === ends[whole] ? [] : dropping(size - ends[whole], ends[whole]),
    })
    expect(file()).toHaveLength(ends[whole])
  }
  expect(await reopen(Buffer.concat([bytes, Buffer.alloc(100)]))).toEqual({
    keys: 'abcd',
    logs: dropping(100, bytes.length),
  })
})

test('the log says so when the file of a module is missing', async () => {
  const { volume } = await smallStore()
  volume.files.delete('m.store')
  expect((await openStores(volume)).logs).toEqual([{ module: 'm', msg: expect.stringContaining('starts empty') }])
})

test('the file names its format, and a later format is refused untouched', async () => {
  const { bytes, file, reopen } = await smallStore()
  expect([bytes.toString('latin1', 0, 8), bytes.readUInt32BE(8)]).toEqual(['RDBTSTOR', 1])
  await expect(reopen(Buffer.from(bytes.with(11, 2)))).rejects.toThrow(/has format 2; this release reads 1/)
  expect(file()).toHaveLength(bytes.length)
})

test('listings stay in order through any mix of puts, deletes and rewrites', async () => {
  const store = (await openStores(new MemoryVolume(64 * MIB))).of('m')
  const span = fc.tuple(fc.nat(1500), fc.integer({ min: 1, max: 1000 }), fc.boolean())
  const model = new Set()
  for (const [first, length, puts] of fc.sample(span, { seed: 3, numRuns: 16 })) {
    const keys = Array.from({ length }, (_, at) => `${first + at}`.padStart(4, '0'))
    await store.write(keys.map((key) => ({ key, value: puts ? one : undefined })))
    await store.write([{ key: '~ballast', value: Buffer.alloc(MIB) }])
    for (const key of keys) model[puts ? 'add' : 'delete'](key)
    const listed = await entriesOf(store, '0')
    expect(listed.map(([key]) => key)).toEqual([...model].filter((key) => key.startsWith('0')).sort())
  }
})

test('after a listing, a put or a delete shifts no more keys in a large store than in a small one', async () => {
  async function keysShifted(size) {
    const store = (await openStores(new MemoryVolume())).of('m')
    const rows = (prefix, length) => Array.from({ length }, (_, at) => `${prefix}${at}`)
    await store.write(rows('row/', size).map((key) => ({ key, value: one })))
    await store.list('', undefined)
    const { splice } = Array.prototype
    let shifted = 0
    const counting = vi.spyOn(Array.prototype, 'splice').mockImplementation(function (start, ...rest) {
      shifted += this.length - start
      return splice.call(this, start, ...rest)
    })
    await store.write(rows('early/', 500).map((key) => ({ key, value: one })))
    await store.write(rows('early/', 500).map((key) => ({ key })))
    counting.mockRestore()
    return shifted
  }
  expect(await keysShifted(16_000)).toBeLessThan(1.5 * (await keysShifted(1000)))
})

// The ballast is rewritten every time, so kills also land in compactions.
const WRITER = `
  import { FolderVolume } from './runtime/store/folder-volume.ts'
  import { Stores } from './runtime/store/stores.ts'
  const [folder, key, round] = process.argv.slice(2)
  const stores = new Stores(new FolderVolume(folder), ['m'], 2 ** 30, { warn() {}, error: console.error })
  async function write(lane) {
    for (let n = 0; ; n++) {
      const id = [round, lane, n].join('-')
      const half = (name) => ({ key: 'pair/' + id + '/' + name, value: Buffer.from(id) })
      await stores.of('m').write([half('a'), { key: 'ballast/' + lane, value: Buffer.alloc(200_000) }, half('b')])
      console.log(id)
    }
  }
  stores.unlock(Buffer.from(key)).then(() => [0, 1, 2, 3].map(write))`

test('after kill -9 at random moments, every acknowledged write is there and every batch is whole', async () => {
  const folder = folderWith()
  const outfile = join(folder, 'writer.cjs')
  await build({ stdin: { contents: WRITER, resolveDir: ROOT }, bundle: true, platform: 'node', outfile })
  const acknowledged = []
  for (const [round, writes] of fc.sample(fc.integer({ min: 1, max: 40 }), { seed: 9, numRuns: 12 }).entries()) {
    const writer = spawn(process.execPath, [outfile, join(folder, 'store'), STORE_KEY.toString('hex'), round])
    const killAt = acknowledged.length + writes
    for await (const id of createInterface(writer.stdout)) {
      if (acknowledged.push(id) === killAt) writer.kill('SIGKILL')
    }
    expect(acknowledged.length).toBeGreaterThanOrEqual(killAt)

    const stores = await openStores(new FolderVolume(join(folder, 'store')))
    const stored = new Map((await entriesOf(stores.of('m'), 'pair/')).map(([key, id]) => [key, String(id)]))
    await stores.close()
    expect(acknowledged.filter((id) => stored.get(`pair/${id}/a`) !== id)).toEqual([])
    expect([...stored.values()].filter((id) => !stored.has(`pair/${id}/a`) || !stored.has(`pair/${id}/b`))).toEqual([])
  }
})
