import fc from 'fast-check'
import { expect, test } from 'vitest'
import { readEvidence } from '../../../attestation/evidence.js'
import { buildModuleLog, parseModuleLog } from '../../../attestation/module-log.js'
import { moduleEvent, WORKLOAD } from './fixtures.js'

const unit = fc.oneof(fc.integer({ min: 0, max: 0xff }), fc.integer({ min: 0x2000, max: 0xffff }))
const text = fc.array(unit).map((units) => String.fromCharCode(...units))

test('any text in the settings comes back from an evidence document, saved as UTF-8 or as UTF-16', () => {
  const property = fc.property(text, text, (key, value) => {
    const modules = [{ ...moduleEvent('m'), settings: { [key]: value } }]
    const log = buildModuleLog({ ...WORKLOAD, modules })
    const document = JSON.stringify({ format: 1, platform: 'tdx', eventLog: log.text, evidence: '0x0400' })
    for (const saved of [Buffer.from(document), Buffer.from(`\ufeff${document}`, 'utf16le')]) {
      expect(parseModuleLog(readEvidence(saved).moduleLog).workload.modules).toEqual(modules)
    }
  })
  fc.assert(property, { seed: 7 })
})

test("a name from a newer Unicode than the verifier's is read, and one that could steer a terminal is not", () => {
  const { text: log } = buildModuleLog(WORKLOAD)
  const named = (name) => parseModuleLog(log.replace('"name":"example"', `"name":"${name}"`)).workload.manifest.name
  expect(named('\u{50000}')).toBe('\u{50000}')
  for (const name of ['\x9b', '\u202e']) expect(() => named(name)).toThrow(/printable characters/)
})
