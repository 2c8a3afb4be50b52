// A TPM's boot log, as Linux shows it in /sys/kernel/security/tpm0/binary_bios_measurements.
import { Malformed } from '../../base/malformed.js'
import { BANKS, type Bank, type Replay, replayEvents } from './events.js'
import { extendedIn, NO_ACTION, type TcgLog } from './tcg.js'

const PCR_COUNT = 24
const STARTUP_LOCALITY = Buffer.from('StartupLocality\0')
const LOCALITIES = [0, 3, 4]

export function readTpmLog(log: TcgLog, bank: Bank): Replay {
  const events = extendedIn(log, bank).map(({ index, digest, label }) => {
    if (index >= PCR_COUNT)
      throw new Malformed(`an event has index ${index}, where PCRs run from 0 to ${PCR_COUNT - 1}`)
    return { register: `pcr${index}`, digest, label }
  })
  const pcr0 = Buffer.alloc(BANKS[bank].size)
  pcr0.writeUInt8(startupLocality(log), pcr0.length - 1)
  return replayEvents('tpm', events, bank, events.some(({ register }) => register === 'pcr0') ? { pcr0 } : {})
}

/** PCR 0 starts with the locality that the TPM was started from as its last byte. The log says which. */
function startupLocality({ events }: TcgLog): number {
  let locality: number | undefined
  let extended = false
  for (const { index, type, data } of events) {
    if (index !== 0) continue
    if (type !== NO_ACTION) extended = true
    else if (STARTUP_LOCALITY.equals(data.subarray(0, STARTUP_LOCALITY.length))) {
      if (extended || locality !== undefined) throw new Malformed('its startup locality is repeated, or comes too late')
      locality = data[STARTUP_LOCALITY.length] ?? -1
      if (!LOCALITIES.includes(locality)) throw new Malformed('its startup locality is not 0, 3 or 4')
    }
  }
  return locality ?? 0
}
