import { readFile } from 'node:fs/promises'
import { parseTcgLog } from '../../attestation/event-logs/tcg.js'
import { Malformed } from '../../base/malformed.js'
import { struct } from '../../base/struct.js'

/** ACPI 6.5, section 5.2.34. */
const CCEL_TABLE = struct('the CCEL table', {
  signature: 4,
  _header: 32,
  ccType: 'u8',
  _: 3,
  logAreaLength: 'u64',
  logAddress: 'u64',
})
const TDX = 2

export function readCcelTable(bytes: Buffer): { signature: string; ccType: number; logAreaLength: number } {
  const { signature, ccType, logAreaLength } = CCEL_TABLE.read(bytes)
  return { signature: signature.toString('latin1'), ccType, logAreaLength }
}

async function readCcel(): Promise<Buffer> {
  const { ccType, logAreaLength } = readCcelTable(await readFile('/sys/firmware/acpi/tables/CCEL'))
  if (ccType !== TDX) throw new Malformed('it is not that of TDX')
  return (await readFile('/sys/firmware/acpi/tables/data/CCEL')).subarray(0, logAreaLength)
}

/** The firmware's logs that this machine has, without their padding. They hold no secret. */
export async function readBootLogs(): Promise<{ format: 'ccel' | 'tpm'; log: Buffer }[]> {
  const readers = { ccel: readCcel, tpm: () => readFile('/sys/kernel/security/tpm0/binary_bios_measurements') }
  const logs = (['ccel', 'tpm'] as const).map((format) =>
    readers[format]()
      .then((bytes) => [{ format, log: bytes.subarray(0, parseTcgLog(bytes).length) }])
      .catch(() => []),
  )
  return (await Promise.all(logs)).flat()
}
