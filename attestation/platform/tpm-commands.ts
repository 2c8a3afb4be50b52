// TPM 2.0 Library, part 3: the few commands that attesting on Azure takes.

import { setTimeout as sleep } from 'node:timers/promises'
import { backOffMs } from '../../base/back-off.js'
import { Cursor } from '../../base/binary.js'
import { sha256 } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { Malformed } from '../../base/malformed.js'
import type { TpmQuote } from '../azure/evidence.js'
import {
  ALGORITHM,
  ALL_PCRS,
  parseAttest,
  readSelection,
  readSignature,
  readTpm2b,
  readUintBE,
  tpm2b,
  uintBE,
  writeSelection,
} from '../azure/tpm-structures.js'
import { type Exchange, HEADER_BYTES } from './tpm-device.js'

export const COMMAND = {
  NV_UndefineSpace: 0x122,
  NV_DefineSpace: 0x12a,
  NV_Write: 0x137,
  NV_Read: 0x14e,
  Quote: 0x158,
  NV_ReadPublic: 0x169,
  PCR_Read: 0x17e,
  PCR_Extend: 0x182,
} as const
type Command = keyof typeof COMMAND

const TAG = { noSessions: 0x8001, sessions: 0x8002 } as const
const OWNER = 0x40000001
/** TPM_RS_PW with no nonce, no attributes and an empty password. */
const EMPTY_PASSWORD = Buffer.concat([uintBE(4, 0x40000009), tpm2b(), uintBE(1, 0), tpm2b()])
const NV = { ownerWrite: 1 << 1, ownerRead: 1 << 17 } as const
const NV_PIECE_BYTES = 1024

/** TPM_RC_HANDLE, for the first handle. */
const NO_SUCH_HANDLE = 0x18b
/** TPM_RC_NV_UNINITIALIZED */
const NEVER_WRITTEN = 0x14a
/** TPM_RC_YIELDED, TPM_RC_TESTING, TPM_RC_NV_RATE and TPM_RC_RETRY: the command did nothing, and may be sent again. */
const TRY_AGAIN = new Set([0x908, 0x90a, 0x920, 0x922])
const RETRIES = 7
const QUOTE_ATTEMPTS = 8

class TpmError extends CodedError<'DEVICE_FAILED'> {
  readonly responseCode: number

  constructor(command: Command, handles: readonly number[], responseCode: number) {
    const target = handles.at(-1)?.toString(16) ?? ''
    const code = responseCode.toString(16)
    super(
      'DEVICE_FAILED',
      `The TPM answered TPM2_${command}${target && ` on 0x${target}`} with the error 0x${code}. \`tpm2_rc_decode 0x${code}\` explains it. Check that this is an Azure TDX machine whose vTPM has no owner password.`,
    )
    this.responseCode = responseCode
  }
}

/** Gives the response's parameters. No command here returns a handle, and each authorizes at most its first. */
async function run(tpm: Exchange, name: Command, handles: readonly number[], ...parameters: Buffer[]): Promise<Cursor> {
  const authorized = name !== 'NV_ReadPublic' && name !== 'PCR_Read'
  const body = Buffer.concat([
    ...handles.map((handle) => uintBE(4, handle)),
    ...(authorized ? [uintBE(4, EMPTY_PASSWORD.length), EMPTY_PASSWORD] : []),
    ...parameters,
  ])
  const tag = uintBE(2, authorized ? TAG.sessions : TAG.noSessions)
  const command = Buffer.concat([tag, uintBE(4, HEADER_BYTES + body.length), uintBE(4, COMMAND[name]), body])
  for (let attempt = 0; ; attempt++) {
    const response = await tpm(command)
    const code = response.readUInt32BE(6)
    if (code === 0) {
      const cursor = new Cursor(response.subarray(HEADER_BYTES))
      const what = `the response to TPM2_${name}`
      return authorized ? new Cursor(cursor.take(readUintBE(cursor, 4, what), what)) : cursor
    }
    if (!TRY_AGAIN.has(code) || attempt === RETRIES) throw new TpmError(name, handles, code)
    await sleep(backOffMs(attempt + 1, { firstMs: 10, longestMs: Infinity }))
  }
}

/** Undefined if the index does not exist. */
async function sizeOfNv(tpm: Exchange, index: number): Promise<number | undefined> {
  try {
    const what = 'the description of an NV index'
    const area = new Cursor(readTpm2b(await run(tpm, 'NV_ReadPublic', [index]), what))
    area.take(4 + 2 + 4, 'its handle, name algorithm and attributes')
    readTpm2b(area, 'its policy')
    return readUintBE(area, 2, 'its size')
  } catch (error) {
    if (error instanceof TpmError && error.responseCode === NO_SUCH_HANDLE) return undefined
    throw error
  }
}

/** All of an NV index, or undefined if it does not exist or was never written. */
export async function readNv(tpm: Exchange, index: number): Promise<Buffer | undefined> {
  const size = await sizeOfNv(tpm, index)
  if (size === undefined) return undefined
  const pieces: Buffer[] = []
  try {
    for (let offset = 0; offset < size; offset += NV_PIECE_BYTES) {
      const length = uintBE(2, Math.min(NV_PIECE_BYTES, size - offset))
      pieces.push(readTpm2b(await run(tpm, 'NV_Read', [OWNER, index], length, uintBE(2, offset)), 'NV data'))
    }
  } catch (error) {
    // Only a read can tell, since the paravisor fills its indices when they are read.
    if (error instanceof TpmError && error.responseCode === NEVER_WRITTEN) return undefined
    throw error
  }
  return Buffer.concat(pieces)
}

/** Makes `data`, of at most 1024 bytes, the whole content of an index, which is defined or resized as needed. */
export async function writeNv(tpm: Exchange, index: number, data: Uint8Array): Promise<void> {
  const size = await sizeOfNv(tpm, index)
  if (size !== data.length) {
    if (size !== undefined) await run(tpm, 'NV_UndefineSpace', [OWNER, index])
    const attributes = uintBE(4, NV.ownerWrite | NV.ownerRead)
    const area = tpm2b(uintBE(4, index), uintBE(2, ALGORITHM.sha256), attributes, tpm2b(), uintBE(2, data.length))
    await run(tpm, 'NV_DefineSpace', [OWNER], tpm2b(), area)
  }
  await run(tpm, 'NV_Write', [OWNER, index], tpm2b(data), uintBE(2, 0))
}

/** The SHA-256 values of `pcrs`, which are in rising order. A TPM gives at most eight at a time. */
export async function readPcrs(tpm: Exchange, pcrs: readonly number[]): Promise<Buffer[]> {
  const values: Buffer[] = []
  while (values.length < pcrs.length) {
    const wanted = pcrs.slice(values.length)
    const response = await run(tpm, 'PCR_Read', [], writeSelection(wanted))
    response.take(4, 'the update counter')
    const given = readSelection(response)
    const count = readUintBE(response, 4, 'the PCR values')
    if (count === 0 || count !== given.length || given.some((pcr, index) => pcr !== wanted[index])) {
      throw new Malformed(`it has no SHA-256 value for one of the PCRs ${wanted.join(', ')}`)
    }
    values.push(...given.map(() => readTpm2b(response, 'a PCR value')))
  }
  return values
}

export async function extendPcr(tpm: Exchange, pcr: number, digest: Buffer): Promise<void> {
  await run(tpm, 'PCR_Extend', [pcr], uintBE(4, 1), uintBE(2, ALGORITHM.sha256), digest)
}

/** Quotes all SHA-256 PCRs. A quote holds only their digest, and the kernel may extend one before they are read. */
export async function quotePcrs(tpm: Exchange, key: number, nonce: Uint8Array): Promise<TpmQuote> {
  for (let attempt = 0; attempt < QUOTE_ATTEMPTS; attempt++) {
    const keysOwnScheme = uintBE(2, ALGORITHM.null)
    const response = await run(tpm, 'Quote', [key], tpm2b(nonce), keysOwnScheme, writeSelection(ALL_PCRS))
    const message = readTpm2b(response, 'the quote')
    const signature = readSignature(response)
    const pcrs = await readPcrs(tpm, ALL_PCRS)
    if (sha256(...pcrs).equals(parseAttest(message).pcrDigest)) return { message, signature, pcrs }
  }
  throw new CodedError(
    'QUOTE_FAILED',
    `A PCR changed during each of ${QUOTE_ATTEMPTS} attempts to quote. Stop what keeps extending it, such as an IMA policy.`,
  )
}
