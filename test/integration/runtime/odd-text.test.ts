// Text that a terminal would obey is measured and verified as it is, and is escaped wherever it is shown.
import { join } from 'node:path'
import { attestEndpoint, verifyEvidence } from 'redoubt/attestation'
import { expect, onTestFinished, test } from 'vitest'
import { manifestFile, redoubt } from '../../support/commands.js'
import { eventually, manifestOf, open, puppet } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const ODD = '\x7f\x85\x9b\u202e\u2028\x1b[2J'
const ESCAPED = '\\u007f\\u0085\\u009b\\u202e\\u2028\\u001b[2J'
const UNSAFE = /[^\P{C}\n]|[\u2028\u2029]/u

async function start(manifest) {
  const lines = []
  const enclave = await open(manifest, { log: { write: (line) => lines.push(line) } })
  onTestFinished(() => enclave.close())
  return { ...enclave, lines }
}

test('an enclave with any text in its settings, and the longest names, verifies', async () => {
  const config = { [`a${ODD}`]: `${ODD}\ud800\ufeff\u{e0041}\r\n"\\` }
  const listener = 'l'.repeat(64)
  const listen = { [listener]: { address: '127.0.0.1:0', tls: 'attested', hosts: ['::1', 'xn--bcher-kva.example'] } }
  const name = 'm'.repeat(64)
  const enclave = await start(manifestOf({ a: puppet({ config }), [name]: puppet({ listen }) }, { name: 'é\u2028😀' }))

  const attested = await attestEndpoint(enclave.endpoints[`${name}.${listener}`], enclave.checks)
  expect(attested.listener).toBe(`${name}.${listener}`)
  expect(attested.attestation.modules[0].settings).toEqual(config)
  const { text } = await enclave.fetch('/v1/evidence?nonce=01')
  expect((await verifyEvidence(Buffer.from(text), enclave.checks)).manifest.name).toBe('é\u2028😀')
})

test('a setting with a control character verifies however early in the evidence it comes', async () => {
  const source = join(folderWith({ 'm.js': "export default { name: 'm', start() {} }" }), 'm.js')
  const manifest = manifestOf({ m: { source, config: { a: ODD } } }, { name: 'x', operators: [] })
  const enclave = await start(manifest)
  const { stdout, json } = await redoubt([
    'attest',
    enclave.endpoints.control,
    '--json',
    '--trust-root',
    enclave.trustRoot,
  ])
  expect(json().modules?.[0].settings).toEqual({ a: ODD })
  expect(stdout).not.toMatch(UNSAFE)
})

test("a module's text is escaped in the log, which still parses to that text, and in its metrics", async () => {
  const enclave = await start(manifestOf({ m: puppet() }))
  await enclave.inModule(
    'm',
    ({ log, metrics }, odd) => {
      metrics.gauge({ name: 'odd', help: `${odd}\nforged 1`, labelNames: ['kind'] }).set({ kind: `${odd}\r\n` }, 1)
      console.log(odd)
      log.info(odd, { [odd]: odd })
    },
    ODD,
  )
  const odd = () => enclave.lines.map((line) => JSON.parse(line)).filter(({ msg }) => msg === ODD)
  await eventually(() => expect(odd().map(({ data }) => data)).toEqual([undefined, { [ODD]: ODD }]))
  expect(enclave.lines.join('')).not.toMatch(UNSAFE)
  const { text } = await enclave.fetch('/metrics')
  expect(text).not.toMatch(UNSAFE)
  expect(text).toContain(`# HELP odd ${ESCAPED.replaceAll('\\', '\\\\')}\\nforged 1\n`)
})

test('a key, a value or a start error cannot add a line to a command’s error', async () => {
  const forged = `${ODD}\nAccepted.`
  const code = `export default { name: 'm', start() { throw Object.assign(new Error(${JSON.stringify(forged)}), { code: 'X' }) } }`
  const failing = manifestFile(manifestOf({ m: { source: './m.js' } }), { 'm.js': code })
  for (const args of [
    ['inspect', manifestFile(manifestOf({}, { [forged]: 1 }))],
    ['inspect', manifestFile(manifestOf({ m: { use: forged } }))],
    ['run', failing, '--platform', 'sim-tdx'],
  ]) {
    const { stderr } = await redoubt(args)
    expect(stderr.trimEnd().split('\n').at(-1)).toMatch(/^(MANIFEST_INVALID|MODULE_FAILED): /)
    expect(stderr).toContain(`${ESCAPED}\\nAccepted.`)
    expect(stderr).not.toMatch(UNSAFE)
  }
})

test("a file's name cannot forge a line of an error, and stays whole in JSON", async () => {
  const file = join(folderWith(), `${ODD}\nAccepted.`)
  expect((await redoubt(['verify', file])).stderr).toMatch(/^FILE_UNREADABLE: [ -~]*\n {2}Accepted\.[ -~]*\n$/)
  const { stdout, json } = await redoubt(['verify', file, '--json'])
  expect(stdout).not.toMatch(UNSAFE)
  expect(json().error.message).toContain(file)
})
