// What becomes of a store when a boot has other settings for its key.
import { join } from 'node:path'
import { describe, expect, onTestFinished, test } from 'vitest'
import { DiskVolume } from '../../../image/init/disk-volume.js'
import { startParent } from '../../../image/parent/daemon.js'
import { attachParent } from '../../../runtime/parent/parent.js'
import { FolderVolume } from '../../../runtime/store/folder-volume.js'
import { StoreFiles } from '../../../runtime/store/store-files.js'
import { folderWith } from '../../support/folders.js'
import { DISK_BYTES, diskWith, entriesOf, STORE_KEY, storesOn } from '../../support/volumes.js'

/** Each gives a function that opens the same place again. */
const PLACES = {
  'a folder': async () => {
    const folder = join(folderWith(), 'store')
    return () => new FolderVolume(folder)
  },
  'a bare disk': async () => {
    const path = diskWith()
    return () => DiskVolume.open(path, DISK_BYTES)
  },
  'the parent': async () => {
    const state = folderWith()
    const daemon = await startParent({ listen: `unix:${join(state, 'socket')}`, state, log: { write() {} } })
    onTestFinished(daemon.close)
    const { link, volume } = attachParent(daemon.listen, () => {})
    onTestFinished(() => link.close())
    return () => volume
  },
}

const operatorKey = (stores) => stores.unlock(STORE_KEY)
const otherKey = (stores) => stores.unlock(Buffer.alloc(32, 0x22))
const enclaveKey = (stores) => stores.unlockWithEnclaveKey(false)
const sharedKey = (stores) => stores.unlockWithEnclaveKey(true)

describe.each(Object.keys(PLACES))('in %s', (kind) => {
  async function machine() {
    const attach = await PLACES[kind]()
    /** One enclave's life. It gives the keys that it finds, and then stores `key`. */
    async function boot(unlock, key) {
      const stores = storesOn(await attach())
      try {
        await unlock(stores)
        const found = await entriesOf(stores.of('m'))
        if (key) await stores.of('m').write([{ key, value: Buffer.of(1) }])
        return found.map(([name]) => name)
      } finally {
        await stores.close()
      }
    }
    /** As version 0.1.0 left a store, with nothing to say whose its key is. */
    async function writeUnmarked(storeKey, key) {
      const volume = await attach()
      if ((await volume.list()).length > 0) await volume.setAside(false)
      const files = await StoreFiles.create({ volume, storeKey, module: 'm' })
      await files.append([{ key, value: Buffer.of(1), commits: true }])
      await volume.close()
    }
    return { boot, writeUnmarked }
  }

  test("a boot with the enclave's own key refuses an operator's store, and leaves it whole", async () => {
    const { boot } = await machine()
    await boot(operatorKey, 'kept')
    for (const mistake of [enclaveKey, sharedKey]) {
      await expect(boot(mistake)).rejects.toMatchObject({
        code: 'STORE_KEY_MISMATCH',
        message: expect.stringContaining('Put store.key = "operator" back'),
      })
    }
    expect(await boot(operatorKey)).toEqual(['kept'])
  })

  test('a boot without the fleet refuses a store whose key a peer holds', async () => {
    const { boot } = await machine()
    const peer = {}
    await boot(async (stores) => {
      await sharedKey(stores)
      peer.key = await stores.shareKey()
    }, 'kept')
    await expect(boot(enclaveKey)).rejects.toMatchObject({ message: expect.stringContaining('[fleet] table back') })
    expect(await boot((stores) => sharedKey(stores).then(() => stores.unlockWithPeerKey(peer.key)))).toEqual(['kept'])
  })

  test("an unmarked store that was set aside comes back with the operator's key, and with no other", async () => {
    const { boot, writeUnmarked } = await machine()
    await writeUnmarked(STORE_KEY, 'kept')
    for (let mistakes = 0; mistakes < 3; mistakes++) expect(await boot(enclaveKey, 'passing')).toEqual([])
    await expect(boot(otherKey)).rejects.toMatchObject({ code: 'STORE_KEY_WRONG' })
    expect(await boot(operatorKey, 'later')).toEqual(['kept'])
    expect(await boot(operatorKey)).toEqual(['kept', 'later'])
  })

  test('the store that gives way to it is kept too', async () => {
    const { boot, writeUnmarked } = await machine()
    await writeUnmarked(STORE_KEY, 'first')
    await writeUnmarked(Buffer.alloc(32, 0x22), 'second')
    expect([await boot(operatorKey), await boot(otherKey)]).toEqual([['first'], ['second']])
  })
})

test('a store of the platform none comes back after an enclave has used its state folder', async () => {
  const state = folderWith()
  const found = []
  for (const unlock of [
    (stores) => stores.unlockWithLocalKey(state),
    enclaveKey,
    (stores) => stores.unlockWithLocalKey(state),
  ]) {
    const stores = storesOn(new FolderVolume(join(state, 'store')))
    await unlock(stores)
    found.push(stores.of('m').has('kept'))
    await stores.of('m').write([{ key: found.length === 1 ? 'kept' : 'other', value: Buffer.of(1) }])
    await stores.close()
  }
  expect(found).toEqual([false, false, true])
})
