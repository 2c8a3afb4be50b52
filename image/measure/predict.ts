// An image's registers on each platform.
import { decode } from 'cborg'
import { moduleLogPcr } from '../../attestation/azure/workload-id.js'
import { type LogEvent, replayEvents } from '../../attestation/event-logs/events.js'
import { REGISTER_BYTES, replay } from '../../attestation/register.js'
import { imagePcrs } from '../../attestation/simulator/nitro-module.js'
import { bootReport } from '../../attestation/simulator/tdx-simulator.js'
import { decodePemBlock, splitPem } from '../../attestation/x509/pem.js'
import { sha384, toHex } from '../../base/bytes.js'
import { Malformed } from '../../base/malformed.js'
import type { Image } from '../build/read-image.js'
import { type EifSection, partsOf } from '../formats/eif.js'
import type { Uki } from '../formats/uki.js'
import { type BootPath, digestsOfUki, pcrEvents, rtmrEvents } from './boot-events.js'
import { machineRegisters, type Registers, TD_ATTRIBUTES, type TdxMachine } from './tdx-machine.js'

export type Prediction = {
  readonly registers: Registers
  /** What the firmware's log will hold for them. */
  readonly events: readonly LogEvent[]
  /** What the workload ID needs and is not known, and why. */
  readonly gaps: readonly string[]
}

type Own = Image['own']

function inHex(registers: Iterable<readonly [string, Buffer]>): Registers {
  return Object.fromEntries([...registers].map(([name, value]) => [name, toHex(value)]))
}

function rtmr3Of(own: Own): Buffer {
  return own?.description.extendsRtmr3 ? own.log.register : Buffer.alloc(REGISTER_BYTES)
}

export function predictTdx(uki: Uki, own: Own, boot: BootPath, machine: TdxMachine): Prediction {
  const given = machineRegisters(machine, boot)
  const digests = digestsOfUki(uki, 'sha384')
  const events = rtmrEvents(digests, boot)
  const { mrtd, rtmr0, ...rest } = given.registers
  const image = inHex([...replayEvents('ccel', events, 'sha384').registers, ['rtmr3', rtmr3Of(own)]])
  return {
    registers: { ...(mrtd && { mrtd }), ...(rtmr0 && { rtmr0 }), ...image, ...rest },
    events: [...given.events, ...events],
    gaps: [...given.gaps, ...digests.gaps.filter((gap) => gap.includes('RTMR'))],
  }
}

/** PCRs 12 and 13 stay zero unless the stub is handed something from outside the image. */
export function predictAzure(uki: Uki, own: Own, boot: BootPath): Prediction {
  const digests = digestsOfUki(uki, 'sha256')
  const events = pcrEvents(digests, boot)
  const zero = moduleLogPcr([])
  const others = { pcr12: zero, pcr13: zero, pcr15: moduleLogPcr(own?.log.digests ?? []) }
  const registers = inHex(replayEvents('tpm', events, 'sha256', others).registers)
  return { registers: { ...registers, tdattributes: TD_ATTRIBUTES }, events, gaps: digests.gaps }
}

export function predictNitro(sections: readonly EifSection[], own: Own): Prediction {
  const pcrOf = (parts: readonly { readonly bytes: Buffer }[]): Buffer =>
    replay([sha384(...parts.map(({ bytes }) => bytes))])
  const measured = sections.filter(({ type }) => type !== 'metadata' && type !== 'signature')
  const application = measured.filter(({ type }) => type === 'ramdisk').slice(1)
  const [signature] = partsOf(sections, 'signature')
  const registers = new Map([
    ['pcr0', pcrOf(measured)],
    ['pcr1', pcrOf(measured.filter((section) => !application.includes(section)))],
    ['pcr2', pcrOf(application)],
  ])
  if (signature) registers.set('pcr8', pcrOf([{ bytes: signerOf(signature) }]))
  if (own) registers.set('pcr16', own.log.register)
  return { registers: inHex(registers), events: [], gaps: [] }
}

/** The first certificate of a signature section, in DER. The signature itself is for the hypervisor to check. */
function signerOf(section: Buffer): Buffer {
  try {
    const [{ signing_certificate: pem }] = decode(section) as [{ signing_certificate: Uint8Array | number[] }]
    return decodePemBlock(splitPem(Buffer.from(pem).toString().trim())[0] ?? '')
  } catch {
    throw new Malformed('its signature section holds no certificate')
  }
}

/** What the simulator in an image reports. Of the boot, it sees the command line. */
export function simulatedRegisters(commandLine: string, own: NonNullable<Own>): Registers {
  if (own.description.target === 'nitro') {
    const image = imagePcrs({ commandLine }).map((pcr, index) => [`pcr${index}`, pcr] as const)
    return inHex([...image, ['pcr16', own.log.register]])
  }
  const { mrtd, rtmr0, rtmr1, rtmr2, mrconfigid, xfam, tdattributes } = bootReport({}, commandLine)
  return inHex(Object.entries({ mrtd, rtmr0, rtmr1, rtmr2, rtmr3: rtmr3Of(own), mrconfigid, xfam, tdattributes }))
}
