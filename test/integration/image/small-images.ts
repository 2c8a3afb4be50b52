// Images of a few kilobytes, as someone else might have built them. They do not boot.
import { writeEif } from '../../../image/formats/eif.js'
import { readPe, withSections } from '../../../image/formats/pe.js'

/** An EFI program with no code. */
export function efiProgram(sections) {
  const head = Buffer.alloc(1024)
  head.write('MZ')
  head.write('PE\0\0', head.writeUInt32LE(64, 60))
  for (const [at, value] of Object.entries({
    68: 0x8664,
    84: 240,
    88: 0x20b,
    120: 512,
    124: 512,
    144: 1024,
    148: 1024,
    196: 16,
  })) {
    head.writeUInt16LE(value, Number(at))
  }
  return withSections(
    readPe(head),
    Object.fromEntries(Object.entries(sections).map(([name, content]) => [name, Buffer.from(content)])),
  )
}

export const KERNEL = efiProgram({ '.text': 'a kernel' })

export function uki(stub = 252, sections = {}) {
  const magic = `#### LoaderInfo: systemd-stub ${stub}.1 ####`
  return efiProgram({ '.sdmagic': magic, '.cmdline': 'quiet', '.initrd': 'an initrd', '.linux': KERNEL, ...sections })
}

export function eif(...others) {
  const sections = [
    ['kernel', 'K'],
    ['commandLine', 'C'],
    ['metadata', '{}'],
    ['ramdisk', 'first'],
    ['ramdisk', 'second'],
    ['ramdisk', 'third'],
    ...others,
  ]
  return writeEif(sections.map(([type, content]) => ({ type, bytes: Buffer.from(content) })))
}
