import { packKeystores } from 'redoubt'
import { expect, test } from 'vitest'
import { chainSchema } from '../../modules/ethereum/chains.js'
import { commitBoostDomain } from '../../modules/ethereum/signing.js'
import { boot, manifestOf, puppet } from '../support/enclaves.js'
import { readVector, readVectorJson } from './vectors.js'

const { input, expected } = readVectorJson('signer', 'bls-consensus-hoodi.json')

async function signerWith(keystores) {
  const enclave = await boot(
    manifestOf({
      signer: { use: 'signer', config: { chain: input.chain, callers: { da: { signing_id: input.signing_id } } } },
      da: puppet({ calls: ['signer.sign', 'signer.pubkeys'] }),
    }),
  )
  expect((await enclave.provision({ 'signer.keystores': packKeystores(keystores) })).ok).toBe(true)
  return enclave
}

function sign(enclave) {
  const request = { pubkey: input.pubkey, objectRoot: input.object_root, nonce: BigInt(input.nonce) }
  return enclave.inModule('da', ({ bus }, sent) => bus.call('signer.sign', sent), request)
}

const lighthouse = {
  keystore: readVectorJson('keystores/lighthouse/keys', input.pubkey, 'voting-keystore.json'),
  password: readVector('keystores/lighthouse/secrets', input.pubkey).toString(),
}

test("a running enclave reproduces Commit-Boost's known signature from its Lighthouse keystore", async () => {
  expect(await sign(await signerWith([lighthouse]))).toMatchObject({
    signature: expected.signature,
    signingRoot: expected.signing_root,
    chainId: BigInt(input.chain_id),
  })
})

test("the standard's scrypt and PBKDF2 keystores open within the signer's memory", async () => {
  const keystores = ['scrypt', 'scrypt', 'pbkdf2'].map((kdf) => readVectorJson('keystores/eip2335', `${kdf}.json`))
  const enclave = await signerWith(keystores.map((keystore) => ({ keystore, password: keystore.password })))
  const { pubkeys } = await enclave.inModule('da', ({ bus }) => bus.call('signer.pubkeys'))
  expect(pubkeys).toEqual([`0x${keystores[0].pubkey}`])
})

test.each(Object.entries(readVectorJson('signer', 'domains.json').expected))(
  'the domain on %s is the published one',
  (name, domains) => {
    expect(`0x${commitBoostDomain(chainSchema.parse(name)).toString('hex')}`).toBe(domains.commit_boost)
  },
)
