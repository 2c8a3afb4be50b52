// RTMR0 of OVMF under QEMU, booted with `-kernel` and without Secure Boot.

import type { LogEvent } from '../../attestation/event-logs/events.js'
import { sha384 } from '../../base/bytes.js'
import { guid, struct } from '../../base/struct.js'
import { words } from '../../runtime/sandbox/syscalls.js'
import { separator } from './boot-events.js'
import type { FirmwareLayout } from './firmware.js'

/** UEFI's Platform Initialization specification, volume 3, chapter 5. */
const HAND_OFF = struct('the hand-off block', {
  type: 'u16',
  length: 'u16',
  _: 4,
  version: 'u32',
  _unused: 36,
  end: 'u64',
})
const RESOURCE = struct('a resource', {
  type: 'u16',
  length: 'u16',
  _: 20,
  kind: 'u32',
  attributes: 'u32',
  start: 'u64',
  size: 'u64',
})
const KIND = { accepted: 0, unaccepted: 7 } as const
const PRESENT_AND_TESTED = 7
/** With this much memory or more, all past 2 GiB moves above 4 GiB. */
const SPLIT_FROM = 0xb0000000

const GLOBAL = '8be4df61-93ca-11d2-aa0d-00e098032b8c'
const SECURITY_DATABASE = 'd719b2cb-3d3a-4596-a3bc-dad00e67656f'
const VARIABLES = { SecureBoot: GLOBAL, PK: GLOBAL, KEK: GLOBAL, db: SECURITY_DATABASE, dbx: SECURITY_DATABASE }

/** OVMF's only boot option, its own menu: attributes, the path's length, the name, and the path into the firmware. */
const MENU_OPTION = Buffer.concat([
  Buffer.from('090100002c00', 'hex'),
  Buffer.from('UiApp\0', 'utf16le'),
  Buffer.from('04071400', 'hex'),
  guid('7cb8bdc9-f8eb-4f34-aaea-3ee4af6516a1'),
  Buffer.from('04061400', 'hex'),
  guid('462caa21-7614-4503-836e-8ab6f4662331'),
  Buffer.from('7fff0400', 'hex'),
])

function handOffBlock({ handOffAddress, accepted }: FirmwareLayout, memoryBytes: number): Buffer {
  const low = memoryBytes >= SPLIT_FROM ? 2 ** 31 : memoryBytes
  const ranges: { kind: number; start: number; size: number }[] = []
  let at = 0
  for (const [start, size] of accepted.toSorted(([a], [b]) => a - b)) {
    ranges.push({ kind: KIND.unaccepted, start: at, size: start - at }, { kind: KIND.accepted, start, size })
    at = start + size
  }
  ranges.push(
    { kind: KIND.unaccepted, start: at, size: low - at },
    { kind: KIND.unaccepted, start: 2 ** 32, size: memoryBytes - low },
  )
  const resources = ranges
    .filter(({ size }) => size > 0)
    .map((range) => RESOURCE.write({ type: 3, length: RESOURCE.size, attributes: PRESENT_AND_TESTED, ...range }))
  const end = handOffAddress + HAND_OFF.size + resources.length * RESOURCE.size + 8
  return Buffer.concat([HAND_OFF.write({ type: 1, length: HAND_OFF.size, version: 9, end }), ...resources])
}

/** `acpi` has the digests of QEMU's table loader, its RSDP and its tables, which follow from its version and devices. */
export function rtmr0Events(layout: FirmwareLayout, memoryBytes: number, acpi: readonly Buffer[]): LogEvent[] {
  const list: (readonly [string, Buffer])[] = [
    ['the memory map', sha384(handOffBlock(layout, memoryBytes))],
    ["the firmware's variables", layout.variablesDigest],
    ...Object.entries(VARIABLES).map(
      ([name, vendor]) =>
        [`the unset ${name}`, sha384(guid(vendor), words(name.length, 0), Buffer.from(name, 'utf16le'))] as const,
    ),
    separator('sha384'),
    ...acpi.map((digest, at) => [`the ACPI ${['loader', 'RSDP', 'tables'][at]}`, digest] as const),
    ['the boot order', sha384(Buffer.alloc(2))],
    ["the firmware's menu", sha384(MENU_OPTION)],
  ]
  return list.map(([label, digest]) => ({ register: 'rtmr0', label, digest }))
}
