import { expect, test } from 'vitest'
import { replayEvents } from '../../attestation/event-logs/events.js'
import { replayEventLog } from '../../attestation/index.js'
import { parseQuote } from '../../attestation/tdx/quote.js'
import { sha384, toHex } from '../../base/bytes.js'
import { readCcelTable } from '../../image/init/boot-log.js'
import { measuredSections, pcrEvents, rtmrEvents } from '../../image/measure/boot-events.js'
import { rtmr0Events } from '../../image/measure/rtmr0.js'
import { readVector, readVectorJson } from './vectors.js'

const { vectors } = readVectorJson('image', 'index.json')
const vector = (name) => vectors.find(({ file }) => file === name)
const bytes = (hex) => Buffer.from(hex, 'hex')
const registersAfter = (events) =>
  Object.fromEntries(
    [...replayEvents('tpm', events, 'sha384').registers].map(([name, value]) => [name, value.toString('hex')]),
  )
const commandLine = (text) => ['the command line', sha384(Buffer.from(`${text}\0`, 'utf16le'))]

function predictUki({ inputs }, stubVersion, boot) {
  const { sectionSha384: sections } = inputs
  const digests = {
    bank: 'sha384',
    programs: [inputs.ukiAuthenticodeSha384, inputs.kernelAuthenticodeSha384].map((digest) => [
      'a program',
      bytes(digest),
    ]),
    handedToKernel: [commandLine(inputs.cmdline), ['the initrd', bytes(sections['.initrd'])]],
    sections: measuredSections(stubVersion, (name) => sections[name] && bytes(sections[name])),
  }
  return registersAfter(pcrEvents(digests, boot))
}

const imagePcrs = ({ expected: { sha384Pcrs } }) => ({
  pcr4: sha384Pcrs[4],
  pcr9: sha384Pcrs[9],
  pcr11: sha384Pcrs[11],
})

test.each([
  ['ovmf-uki252-gpt-disk.tpmlog.bin', 252, 'disk'],
  ['ovmf-uki252-fwcfg.tpmlog.bin', 252, 'direct'],
  ['ovmf-uki254-disk.tpmlog.bin', 254, 'disk'],
])("the image's digests predict the PCRs of %s", (file, stubVersion, boot) => {
  expect(predictUki(vector(file), stubVersion, boot)).toEqual(imagePcrs(vector(file)))
})

test('a replaced command line leaves PCR 4 and 11 as predicted, and not PCR 9', () => {
  const sample = vector('ovmf-uki252-cmdline-override.tpmlog.bin')
  const { pcr9, ...others } = predictUki(sample, 252, 'direct')
  expect(imagePcrs(sample)).toMatchObject(others)
  expect(imagePcrs(sample).pcr9).not.toBe(pcr9)
})

test("a bare kernel's PCR 9 follows from its command line and initrd", () => {
  const { file, inputs, expected } = vector('ovmf-direct-kernel.tpmlog.bin')
  // QEMU patches the kernel, and the vector does not give the result's digest, so that one comes from the log.
  const [patched] = replayEventLog(readVector('image', file), { bank: 'sha384' }).events.filter(
    ({ register }) => register === 'pcr4',
  )
  const digests = {
    bank: 'sha384',
    programs: [['the kernel', bytes(patched.digest.slice(2))]],
    handedToKernel: [commandLine(`${inputs.cmdline} initrd=initrd`), ['the initrd', bytes(inputs.initrdSha384)]],
  }
  expect(registersAfter(pcrEvents(digests, 'direct'))).toEqual({
    pcr4: expected.sha384Pcrs[4],
    pcr9: expected.sha384Pcrs[9],
  })
})

test("RTMR0 to RTMR2 of a real TDX quote follow from its machine's and its image's inputs", () => {
  const { file, expected } = vector('qemu-direct-prediction.json')
  const { inputs, quoteHex } = readVectorJson('image', file)
  const layout = {
    handOffAddress: inputs.tdHobAddress,
    accepted: inputs.acceptedRanges,
    variablesDigest: bytes(inputs.cfvDigest),
  }
  const machine = rtmr0Events(
    layout,
    inputs.memoryBytes,
    [inputs.acpiLoaderDigest, inputs.acpiRsdpDigest, inputs.acpiTablesDigest].map(bytes),
  )
  expect([machine[0], machine.at(-1)].map(({ digest }) => digest.toString('hex'))).toEqual([
    expected.tdHobDigest,
    inputs.boot0000Digest,
  ])

  const digests = {
    bank: 'sha384',
    programs: [['the kernel', bytes(inputs.patchedKernelAuthenticode)]],
    handedToKernel: [inputs.cmdlineDigest, inputs.initrdDigest].map((digest) => ['an input', bytes(digest)]),
  }
  const { rtmr0, rtmr1, rtmr2, mrtd } = expected
  expect(registersAfter([...machine, ...rtmrEvents(digests, 'direct')])).toEqual({ rtmr0, rtmr1, rtmr2 })
  const { report } = parseQuote(bytes(quoteHex))
  expect([report.mrtd, report.rtmr0, report.rtmr1, report.rtmr2].map(toHex)).toEqual(
    [mrtd, rtmr0, rtmr1, rtmr2].map((hex) => `0x${hex}`),
  )
})

test("a cloud machine's CCEL table says where its log ends", () => {
  const { file, expected } = vector('gcp-cos113-ccel-table.bin')
  expect(readCcelTable(readVector('image', file))).toEqual(expected)
})
