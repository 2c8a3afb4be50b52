// Each entry point and each module bundles its own copy of the error classes.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspectManifest } from 'redoubt'
import { createTdxSimulator, PolicyError, RefusalError, VerificationError, verifyEvidence } from 'redoubt/attestation'
import { startDevnet } from 'redoubt/devnet'
import { BlockRefusal, verifyBlock } from 'redoubt/flashtestation'
import { measureImage } from 'redoubt/image'
import { CodedError } from 'redoubt/module'
import { startModule } from 'redoubt/testing'
import { expect, onTestFinished, test } from 'vitest'
import { failureOf } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'

const paths = Object.keys(JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8')).exports)
const entries = await Promise.all(
  paths.filter((path) => path !== './package.json').map((path) => import(`redoubt${path.slice(1)}`)),
)
const copiesOf = (name) => entries.flatMap((entry) => entry[name] ?? [])

test("an error from any entry point is an instance of every entry point's CodedError", async () => {
  const { connectGateway } = await import('redoubt/commitments')
  const { checkAssertion } = await import('redoubt/assertions')
  const absent = join(folderWith(), 'absent')
  const failures = [
    () => inspectManifest(absent),
    () => verifyEvidence('?'),
    () => measureImage(absent),
    () => startModule(absent),
    () => startDevnet({ slotSeconds: -1 }),
    () => verifyBlock('?', { rpcUrl: '?' }),
    () => connectGateway('?', {}),
    () => checkAssertion({ rpcUrl: '?', adopter: '?', code: '?', transaction: '?' }),
  ]
  const thrown = await Promise.all(failures.map((fail) => failureOf(Promise.resolve().then(fail))))
  const classes = copiesOf('CodedError')
  expect(classes.length).toBeGreaterThanOrEqual(3)
  for (const error of [...thrown, ...classes.map((Copy) => new Copy('CODE', 'made by hand'))]) {
    for (const Copy of classes) expect(error instanceof Copy, error.message).toBe(true)
  }
  for (const other of [Object.assign(new Error('plain'), { code: 'CODE' }), { code: 'CODE' }, 'CODE', null]) {
    expect(other instanceof CodedError).toBe(false)
  }
})

test('a subclass matches its own errors and no others', async () => {
  const simulator = createTdxSimulator({ debug: true })
  const quote = await simulator.quote(new Uint8Array(64))
  class OwnError extends CodedError {}
  const classes = { CodedError, RefusalError, VerificationError, PolicyError, BlockRefusal, OwnError }
  const kindsOf = (error) => Object.keys(classes).filter((name) => error instanceof classes[name])
  const trust = { ...simulator.endorsements(), trustRoot: simulator.trustRoot, offline: true }

  expect(kindsOf(await failureOf(verifyEvidence('?')))).toEqual(['CodedError', 'RefusalError', 'VerificationError'])
  expect(kindsOf(await failureOf(verifyEvidence(quote, trust)))).toEqual(['CodedError', 'RefusalError', 'PolicyError'])
  expect(kindsOf(new OwnError('CODE', 'own'))).toEqual(['CodedError', 'OwnError'])
  expect(kindsOf(new CodedError('CODE', 'plain'))).toEqual(['CodedError'])
})

test("in a sandboxed module, the runtime's errors and the verifier's are instances of the module's own classes", async () => {
  const source = `
    import { PolicyError, RefusalError, VerificationError, verifyEvidence } from 'redoubt/attestation'
    import { CodedError } from 'redoubt/module'
    const classes = { CodedError, RefusalError, VerificationError, PolicyError }
    const kindsOf = ({ reason }) => Object.keys(classes).filter((name) => reason instanceof classes[name]).join()
    export default {
      name: 'm',
      start() {},
      services: {
        async kinds(_, { context: { bus, store, secrets } }) {
          const attempts = [bus.call('other.service'), store.get('key'), secrets.get('key'), verifyEvidence('?')]
          return (await Promise.allSettled(attempts)).map(kindsOf)
        },
      },
    }`
  const module = await startModule(join(folderWith({ 'm.js': source }), 'm.js'), { serves: ['kinds'] })
  onTestFinished(module.close)
  expect(await module.bus.call('kinds')).toEqual([
    'CodedError',
    'CodedError',
    'CodedError',
    'CodedError,RefusalError,VerificationError',
  ])
  expect(await failureOf(module.bus.call('other'))).toBeInstanceOf(CodedError)
})
