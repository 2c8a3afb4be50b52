import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { test } from 'node:test'
import { startModule } from 'redoubt/testing'

const manifest = new URL('redoubt.toml', import.meta.url)
const commit = (module, body) => module.fetch('api', '/commit', { method: 'POST', body })

test('the signer signs the hash of what is sent', async (t) => {
  const module = await startModule(manifest)
  t.after(module.close)

  const { objectRoot, signature } = await (await commit(module, 'hello')).json()
  assert.equal(objectRoot, `0x${createHash('sha256').update('hello').digest('hex')}`)
  assert.match(signature, /^0x[0-9a-f]{192}$/)
})

test('data over the limit never reaches the signer', async (t) => {
  const requests = []
  const module = await startModule(manifest, {
    config: { max_bytes: 4 },
    standIns: { signer: { pubkeys: () => ({ pubkeys: ['0x01'] }), sign: (request) => requests.push(request) } },
  })
  t.after(module.close)

  assert.equal((await commit(module, 'hello')).status, 413)
  assert.deepEqual(requests, [])
})
