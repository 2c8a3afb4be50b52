// What UEFI firmware, systemd's stub and the kernel measure on the way to a UKI's init.
import { createHash } from 'node:crypto'
import type { LogEvent } from '../../attestation/event-logs/events.js'
import { measuredTable } from '../formats/gpt.js'
import { authenticode, readPe, sectionOf } from '../formats/pe.js'
import { KNOWN_STUBS, type Uki } from '../formats/uki.js'

export type Bank = 'sha256' | 'sha384'
/** From a GPT disk, or passed with QEMU's `-kernel`. */
export type BootPath = 'disk' | 'direct'
export const BOOT_PATHS: readonly BootPath[] = ['disk', 'direct']

type Labelled = readonly [label: string, digest: Buffer]

/** An image's share of the events. A part that is undefined cannot be predicted. */
export type BootDigests = {
  readonly bank: Bank
  /** The EFI programs, in the order in which they start. */
  readonly programs: readonly Labelled[] | undefined
  readonly partitionTable?: Buffer
  /** The command line, and then the initrd. */
  readonly handedToKernel: readonly Labelled[] | undefined
  readonly sections?: readonly Labelled[] | undefined
}

/** In the order in which the stub measures them, each with the version that began to. */
const SECTIONS = {
  '.linux': 252,
  '.osrel': 252,
  '.cmdline': 252,
  '.initrd': 252,
  '.splash': 252,
  '.dtb': 252,
  '.uname': 254,
  '.sbat': 254,
  '.pcrpkey': 252,
}
/** From this version the stub may start the kernel without the firmware. */
const STARTS_KERNEL_ITSELF = 258

const hash = (bank: Bank, bytes: Uint8Array | string): Buffer => createHash(bank).update(bytes).digest()

/** `gaps` says why a part is missing. */
export function digestsOfUki(
  { pe, stubVersion, kernel, commandLine, initrd }: Uki,
  bank: Bank,
): BootDigests & { gaps: string[] } {
  const gaps: string[] = []
  const unless = <Part>(gap: string | false, part: () => Part): Part | undefined => (gap ? void gaps.push(gap) : part())
  const isNewer = stubVersion > KNOWN_STUBS.last && `stub ${stubVersion}, and predictions go up to ${KNOWN_STUBS.last}`
  const isOlder =
    stubVersion < KNOWN_STUBS.first && `stub ${stubVersion}, and predictions start at ${KNOWN_STUBS.first}`
  const adds = ['.pcrsig', '.pcrpkey'].find((name) => sectionOf(pe, name))
  const unsure =
    isNewer ||
    isOlder ||
    (adds !== undefined && `${adds}, which the stub adds to the initrd`) ||
    (/\p{Cc}|^\s|\s$/u.test(commandLine) && 'white space in its command line that some stubs remove')
  return {
    bank,
    gaps,
    partitionTable: hash(bank, measuredTable(pe.bytes.length)),
    programs: unless(
      stubVersion >= STARTS_KERNEL_ITSELF && `the boot programs (PCR4, RTMR1): it has ${isNewer}`,
      () => [
        ['the UKI', authenticode(pe, bank)],
        ['the kernel', authenticode(readPe(kernel), bank)],
      ],
    ),
    handedToKernel: unless(unsure && `the command line and initrd (PCR9, RTMR2): it has ${unsure}`, () => [
      ...(commandLine ? [['the command line', hash(bank, Buffer.from(`${commandLine}\0`, 'utf16le'))] as const] : []),
      ...(initrd ? [['the initrd', hash(bank, initrd)] as const] : []),
    ]),
    sections: unless((isNewer || isOlder) && `its sections (PCR11): it has ${isNewer || isOlder}`, () =>
      measuredSections(stubVersion, (name) => {
        const content = sectionOf(pe, name)
        return content?.length ? hash(bank, content) : undefined
      }),
    ),
  }
}

export function measuredSections(stubVersion: number, digestOf: (name: string) => Buffer | undefined): Labelled[] {
  return Object.entries(SECTIONS).flatMap(([name, since]) => {
    const digest = stubVersion >= since && digestOf(name)
    return digest ? [[name, digest] as const] : []
  })
}

function events(register: string, list: readonly Labelled[] | undefined): LogEvent[] {
  return (list ?? []).map(([label, digest]) => ({ register, label, digest }))
}

const action = (bank: Bank, text: string): Labelled => [`"${text}"`, hash(bank, text)]
export const separator = (bank: Bank): Labelled => ['the separator', hash(bank, Buffer.alloc(4))]

/** QEMU's kernel is loaded before the firmware looks at its boot options. */
function programEvents(
  { bank, programs }: BootDigests,
  boot: BootPath,
  table: readonly Labelled[],
): Labelled[] | undefined {
  const calling = [action(bank, 'Calling EFI Application from Boot Option'), separator(bank)]
  if (!programs) return undefined
  return boot === 'disk'
    ? [...calling, ...table, ...programs]
    : [...programs.slice(0, 1), ...calling, ...programs.slice(1)]
}

/** PCR 4, 9 and 11 of a TPM. */
export function pcrEvents(digests: BootDigests, boot: BootPath): LogEvent[] {
  const sections = digests.sections?.flatMap(([name, digest]): Labelled[] => [
    [`the name ${name}`, hash(digests.bank, `${name}\0`)],
    [`the section ${name}`, digest],
  ])
  return [
    ...events('pcr4', programEvents(digests, boot, [])),
    ...events('pcr9', digests.handedToKernel),
    ...events('pcr11', sections),
  ]
}

/** TDX folds PCRs 2 to 6 into RTMR1, and 8 to 15 into RTMR2. These stubs write only to a TPM. */
export function rtmrEvents(digests: BootDigests, boot: BootPath): LogEvent[] {
  const { bank, partitionTable } = digests
  const programs = programEvents(digests, boot, partitionTable ? [['the partition table', partitionTable]] : [])
  const exit = ['Invocation', 'Returned with Success'].map((text) => action(bank, `Exit Boot Services ${text}`))
  return [...events('rtmr1', programs && [...programs, ...exit]), ...events('rtmr2', digests.handedToKernel)]
}
