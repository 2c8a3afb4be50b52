import { writeFile } from 'node:fs/promises'
import { CodedError, messageOf } from '../attestation/coded-error.js'
import { connectAttested } from '../attestation/tls/client.js'
import { type CheckFlags, readCheckFlags } from './check-flags.js'
import { describeVerified, row } from './describe.js'
import { print } from './output.js'

type Flags = CheckFlags & { readonly saveCert?: string; readonly listener?: string }

export async function attest(url: string, flags: Flags): Promise<void> {
  const options = { ...(await readCheckFlags(flags)), listener: flags.listener }
  const { socket, certificate, listener, attestation } = await connectAttested(url, options)
  socket.destroy()
  if (flags.saveCert !== undefined) {
    await writeFile(flags.saveCert, certificate).catch((error: unknown) => {
      throw new CodedError(
        'FILE_UNWRITABLE',
        `The enclave passed, but its certificate was not saved: ${messageOf(error)}`,
      )
    })
  }
  print({ ...attestation, listener: listener ?? null }, flags, () =>
    describeVerified(attestation, [row('Listener', listener ?? 'not named')]),
  )
}
