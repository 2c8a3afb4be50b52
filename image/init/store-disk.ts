import { readdirSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError } from '../../base/coded-error.js'
import { readText } from './checks.js'
import { DiskVolume, kindOf, MIN_DISK_BYTES, readStart } from './disk-volume.js'

/** The kernel gives a disk's size in this unit, whatever the disk's own is. */
const SECTOR = 512
const LIMIT_MS = 30_000
/** Disks appear one by one. A blank one is taken only when none has for this long, as the store's may still come. */
const SETTLE_MS = 3000

type Disk = { readonly name: string; readonly bytes: number; readonly kind: ReturnType<typeof kindOf> }

async function listDisks(wanted: string | undefined): Promise<Disk[]> {
  const disks: Disk[] = []
  for (const name of readdirSync('/sys/block').sort()) {
    if (wanted === undefined ? !/^([vs]d[a-z]+|nvme\d+n\d+)$/.test(name) : name !== wanted) continue
    const bytes = Number(readText(`/sys/block/${name}/size`)) * SECTOR
    const handle = await open(`/dev/${name}`, 'r').catch(() => undefined)
    const start = await (handle && readStart(handle).finally(() => handle.close()))
    if (start) disks.push({ name, bytes, kind: bytes >= MIN_DISK_BYTES ? kindOf(start) : 'foreign' })
  }
  return disks
}

/** The one disk that holds a store, or else the one blank disk. */
export async function openStoreDisk(wanted: string | undefined): Promise<DiskVolume> {
  const started = performance.now()
  let seen = ''
  let changed = started
  for (; ; await sleep(250)) {
    const disks = await listDisks(wanted)
    const listing = disks
      .map(({ name, kind }) => `${name} (${kind === 'ours' ? 'a store' : kind === 'blank' ? kind : 'in other use'})`)
      .join(', ')
    if (listing !== seen) changed = performance.now()
    seen = listing
    const ours = disks.filter(({ kind }) => kind === 'ours')
    const isSettled = wanted !== undefined || performance.now() - changed > SETTLE_MS
    const [disk, other] = ours.length === 0 && isSettled ? disks.filter(({ kind }) => kind === 'blank') : ours
    if (disk && !other) return DiskVolume.open(`/dev/${disk.name}`, disk.bytes)
    if (other)
      throw new CodedError('STORE_DISK', `More than one disk could hold the store: ${listing}. Name one in image.disk.`)
    if (performance.now() - started > LIMIT_MS) {
      throw new CodedError(
        'STORE_DISK',
        `The store needs ${wanted ?? 'a disk'} to be blank or to hold it, with at least ${MIN_DISK_BYTES} bytes, and the machine has ${listing || 'no such disk'}. Attach one.`,
      )
    }
  }
}
