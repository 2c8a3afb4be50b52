import { randomUUID } from 'node:crypto'

/** Relays tell clients apart by what follows the sidecar's name. */
export function userAgent(caller: string | undefined): string {
  return caller ? `redoubt ${caller}` : 'redoubt'
}

let latestSlot = { slot: -1, id: '' }

/** What relays know one slot's requests by. */
export function slotHeaders(slot: number, caller: string | undefined): Record<string, string> {
  if (latestSlot.slot !== slot) latestSlot = { slot, id: randomUUID() }
  return { 'user-agent': userAgent(caller), 'x-mevboost-slotid': latestSlot.id }
}
