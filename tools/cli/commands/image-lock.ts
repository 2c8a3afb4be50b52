import { lockInputs } from '../../../image/build/inputs/choose-lock.js'
import { LOCK_FILE, nameOf, ROLES } from '../../../image/build/inputs/lock.js'
import { type InputFlags, inputOptions } from '../flags/image-inputs.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

export async function imageLock(file: string | undefined, flags: OutputFlags & InputFlags): Promise<void> {
  const path = file ?? LOCK_FILE
  const lock = await lockInputs(path, inputOptions(flags))
  print({ ok: true, path, lock }, flags, () => [
    `Wrote ${path}.`,
    ...ROLES.map((role) => row(role, lock[role].map(nameOf).join(', '))),
  ])
}
