import { execFileSync } from 'node:child_process'
import { expect, test } from 'vitest'

test('verifying works in a process that may load no native code', () => {
  const script = `
    import { createTdxSimulator, verifyEvidence } from ${JSON.stringify(new URL('../../../attestation/index.ts', import.meta.url))}
    const simulator = createTdxSimulator()
    const quote = await simulator.quote(new Uint8Array(64))
    console.log((await verifyEvidence(quote, { ...simulator.endorsements(), trustRoot: simulator.trustRoot })).tcbStatus)`
  const flags = ['--no-addons', '--import', 'tsx', '--input-type=module', '--eval', script]
  expect(execFileSync(process.execPath, flags, { encoding: 'utf8' })).toBe('UpToDate\n')
})
