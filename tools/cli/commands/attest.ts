import { writeFile } from 'node:fs/promises'
import { attestEndpoint } from '../../../attestation/tls/client.js'
import type { Protocol } from '../../../attestation/tls/protocol.js'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { type CheckFlags, readCheckFlags } from '../flags/check-flags.js'
import { describeVerified, row } from '../output/describe.js'
import { print } from '../output/print.js'

type Flags = CheckFlags & { readonly saveCert?: string; readonly listener?: string; readonly protocol?: Protocol }

export async function attest(url: string, flags: Flags): Promise<void> {
  const options = { ...(await readCheckFlags(flags)), listener: flags.listener, protocol: flags.protocol }
  const { certificate, listener, attestation } = await attestEndpoint(url, options)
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
