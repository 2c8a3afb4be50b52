// A unified kernel image: systemd's EFI stub, with the kernel and all that it starts with as sections.
import { Malformed } from '../../base/malformed.js'
import { type Pe, readPe, sectionOf, withSections } from './pe.js'

/** Later stubs extend the RTMRs themselves, and pass the kernel further initrds. */
export const KNOWN_STUBS = { first: 252, last: 255 } as const

export type UkiParts = {
  readonly stub: Buffer
  readonly osRelease: string
  readonly commandLine: string
  readonly initrd: Buffer
  readonly kernel: Buffer
}

export type Uki = {
  readonly pe: Pe
  readonly stubVersion: number
  readonly kernel: Buffer
  readonly commandLine: string
  readonly initrd: Buffer | undefined
}

export function stubVersionOf(pe: Pe): number {
  const version = /systemd-stub v?(\d+)/.exec(sectionOf(pe, '.sdmagic')?.toString('latin1') ?? '')?.[1]
  if (version === undefined) throw new Malformed("it does not have systemd's stub")
  return Number(version)
}

export function writeUki({ stub, osRelease, commandLine, initrd, kernel }: UkiParts): Buffer {
  return withSections(readPe(stub), {
    '.osrel': Buffer.from(osRelease),
    '.cmdline': Buffer.from(commandLine),
    '.initrd': initrd,
    '.linux': kernel,
  })
}

export function readUki(bytes: Buffer): Uki {
  const pe = readPe(bytes)
  const kernel = sectionOf(pe, '.linux')
  if (!kernel) throw new Malformed('it is an EFI program, but has no .linux section')
  const [commandLine = ''] = (sectionOf(pe, '.cmdline')?.toString() ?? '').split('\0')
  return { pe, stubVersion: stubVersionOf(pe), kernel, commandLine, initrd: sectionOf(pe, '.initrd') }
}
