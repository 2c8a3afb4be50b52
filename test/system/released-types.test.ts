import { beforeAll, describe, expect, test } from 'vitest'
import { buildDeclarations, namespaceOf } from '../integration/released/declarations.js'
import { findNarrowedTypes } from '../integration/released/narrowed-types.js'
import { ENTRY_POINTS, RELEASES } from '../integration/released/releases.js'
import { deprecationsIn } from './editor.js'

const SLOW = 600_000

beforeAll(buildDeclarations, SLOW)

test('a program written against any release still compiles', { timeout: SLOW }, () => {
  const present = ENTRY_POINTS.map((name) => `export * as ${namespaceOf(name)} from '${name}'`).join('\n')
  for (const { version, text } of RELEASES)
    expect(findNarrowedTypes(text('types.d.ts'), [present]), version).toEqual([[]])
})

/** By entry point and name, part of the advice. */
const DEPRECATED = {
  redoubt: {
    verifyKeyEvidence: 'redoubt/signer',
    packKeystores: 'redoubt/signer',
    readKeys: 'redoubt provision',
    fromCommitBoost: 'startEnclave',
    fromMevBoost: '--print-manifest',
  },
  'redoubt/attestation': {
    openTdxDevice: "platform: 'tdx'",
    openNsmDevice: "platform: 'nitro'",
    openAzureDevice: "platform: 'azure-tdx'",
    Platform: "platform's name",
    pinsEveryPeer: 'modulesProven',
    INTEL_HOSTS: 'collateralUrls',
  },
  'redoubt/module': { BuiltIn: 'descriptor' },
  'redoubt/signer': { KEYSTORES_SECRET: 'SECRETS.keystores' },
  'redoubt/gateway': {
    SERVICES: 'gatewayContract',
    GatewayPromise: 'connectGateway',
    Inquiry: 'connectGateway',
    Finding: 'connectGateway',
    Answer: 'connectGateway',
  },
  'redoubt/delegator': { SERVICES: 'delegatorContract', DelegatedSlot: 'redoubt/ethereum' },
  'redoubt/pbs': { DropReason: 'string' },
}

test('an editor strikes through each deprecated name with its advice, and none of the successors', {
  timeout: SLOW,
}, () => {
  const cases = Object.entries(DEPRECATED).flatMap(([entryPoint, names]) =>
    Object.entries(names).map(([name, advice]) => [`import { ${name} } from '${entryPoint}'`, name, advice]),
  )
  cases.push([
    "import type { SubmissionRecord } from 'redoubt/pbs'; (record: SubmissionRecord) => record.version",
    'version',
    'outcome',
  ])
  const successors = `
    import { packKeystores, SECRETS, verifyKeyEvidence } from 'redoubt/signer'
    import { collateralUrls, type Delegation } from 'redoubt/ethereum'
    import { gatewayContract } from 'redoubt/gateway'
    import { delegatorContract } from 'redoubt/delegator'
    SECRETS.keystores`
  const [ofSuccessors, ...found] = deprecationsIn([successors, ...cases.map(([source]) => source)])
  expect(ofSuccessors).toEqual([])
  for (const [at, [source, name, advice]] of cases.entries())
    expect.soft(found[at], source).toEqual([{ name, advice: expect.stringContaining(advice) }])
})

/** Each is `[what, text in the record, its replacement, part of the problem]`. */
// biome-ignore format: a table reads better than a line a cell
const NARROWINGS = [
  ['an export is removed', ',moveKeys,', ',', 'redoubt.moveKeys'],
  ['an exported type is removed', ',SlotQuery,', ',', 'redoubt_pbs.SlotQuery'],
  ['an optional input is removed', 'fetchTimeoutMs?:number|undefined;', '', '.fetchTimeoutMs: is gone'],
  ['an optional input becomes required', 'readonly heldTime?:', 'readonly heldTime:', '.heldTime: is now required'],
  ['an input gains a required field', 'type DevnetOptions=', 'type DevnetOptions={seed:number}&', '.seed: is now required'],
  ['an input takes less', 'evidence(nonce:Uint8Array|string)', 'evidence(nonce:string)', '.evidence(0): lost Uint8Array'],
  ['an argument becomes required', 'startDevnet(options?:', 'startDevnet(options:', 'startDevnet(0): is now required'],
  ['an argument is removed', 'signerClient(bus:Bus,module?:string)', 'signerClient(bus:Bus)', 'signerClient(1): is gone'],
  ['a result loses a field', 'readonly stopped:Promise<CodedError|undefined>;', '', 'bootImage().stopped: is gone'],
  ['a result may be missing', 'readonly owner:DevAccount', 'readonly owner?:DevAccount', '.owner: may now be undefined'],
  ['a result changes its type', 'now():number;until', 'now():bigint;until', '.now(): was number, and is now bigint'],
  ['a union loses a name', "|'withdrawals-root'", '', 'DropReason: lost "withdrawals-root"'],
  ['a union loses a shape', '|{readonly delete:string;}', '', '.batch(0)[].delete: is gone'],
  ['a callback is given less', 'readonly isStream:boolean;', '', '.isStream: is gone'],
  ['a module must offer more', 'stop?(context', 'stop(context', '.stop: is now required'],
  ['a reply over the bus must hold more', 'type RankReply={', 'type RankReply={why:string;', 'RankReply.why: is now required'],
  ['a generic client loses its streams', 'AsyncIterable<OutputOf<Items>>', 'Promise<OutputOf<Items>>', '.stream(): was AsyncIterable'],
  ['a manifest loses a key', 'quotes_per_second:', 'quote_rate:', '.control.quotes_per_second: is gone'],
  ['a list of services loses one', '["slots","relays","records"]', '["slots","records"]', 'SERVICES: lost "relays"'],
  ["a library's type gives way to any", 'viem.Transport', 'any', 'attestedHttp(): is now any'],
]

// biome-ignore format: likewise
const ADDITIONS = [
  ['a new optional input', 'type VerifyOptions={', 'type VerifyOptions={strict?:boolean;'],
  ['a new optional argument', 'module?:string):SignerClient', 'module?:string,more?:number):SignerClient'],
  ['an input that takes more', 'evidence(nonce:Uint8Array|string)', 'evidence(nonce:Uint8Array|string|bigint)'],
  ['a new field on a result', 'type Enclave={', 'type Enclave={readonly startedAt:number;'],
  ['a new field on verified evidence', 'type Verified=', 'type Verified={readonly further:string}&'],
  ['a new capability', 'readonly clock:Clock;', 'readonly clock:Clock;readonly health:{report(problem:string):void};'],
  ["a new fork's name", "type ExecutionFork=", "type ExecutionFork='amsterdam'|"],
  ['a new service', '["slots","relays","records"]', '["slots","bids","relays","records"]'],
]

describe('in a changed copy of a record', () => {
  const record = RELEASES.find(({ version }) => version === '0.1.0').text('types.d.ts')

  function problemsAfter(changes) {
    for (const [what, from] of changes) expect(record.includes(from), what).toBe(true)
    const copies = changes.map(([, from, to]) => record.replace(from, to))
    return findNarrowedTypes(record, copies)
  }

  test('each kind of narrowing is found', { timeout: SLOW }, () => {
    for (const [at, problems] of problemsAfter(NARROWINGS).entries()) {
      const [what, , , expected] = NARROWINGS[at]
      expect.soft(problems.join('\n'), what).toContain(expected)
    }
  })

  test('each kind of addition passes', { timeout: SLOW }, () => {
    for (const [at, problems] of problemsAfter(ADDITIONS).entries()) expect.soft(problems, ADDITIONS[at][0]).toEqual([])
  })
})
