import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { stringify } from 'smol-toml'
import { expect, test } from 'vitest'
import { manifestFile, runHost } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, tcpServer } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const codeOf = (hook) => `
import { createServer } from 'node:http'
const check = ({ settings }) => { if (settings.word === 'bad') throw new Error('no such word') }
export default {
  name: 'word',
  ${hook ? 'reload: check,' : ''}
  async start(context) {
    check(context)
    let secret
    if (context.grants.secrets.length) await context.secrets.watch('key', (value) => { secret = Buffer.from(value).toString() })
    context.network.listen('api', createServer(async ({ url }, response) => {
      const attempt = url === '/reload' ? context.requestReload() : url === '/' ? undefined : context.network.connect(url.slice(1))
      const code = await attempt?.then(() => 'ok', (error) => error.code)
      response.end(code ?? secret ?? context.settings.word)
    }))
  },
}`

function wordEnclave(hook, first = {}) {
  const entry = { source: './word.js', listen: { api: { address: '127.0.0.1:0' } }, config: { word: 'one' }, ...first }
  const file = manifestFile(manifestOf({ word: entry }), { 'word.js': codeOf(hook) })
  const edit = (changes) => writeFileSync(file, stringify(manifestOf({ word: { ...entry, ...changes } })))
  return { file, edit }
}

const ask = async ({ endpoints }, path = '') =>
  (await fetch(`${endpoints['word.api']}/${path}`, { headers: { connection: 'close' } })).text()

test.each([
  ['with a reload hook keeps its process', true, 1],
  ['without one is restarted', false, 2],
])('a module %s, and goes back to its settings if the new ones fail', async (_, hook, starts) => {
  const { file, edit } = wordEnclave(hook)
  const enclave = await boot(file, { platform: 'none' })
  const target = await tcpServer(() => {})
  expect(await ask(enclave, target)).toBe('CONNECT_NOT_GRANTED')
  edit({ config: { word: 'two' }, connect: [target] })
  await enclave.reload()
  expect([await ask(enclave), await ask(enclave, target)]).toEqual(['two', 'ok'])
  expect(enclave.starts('word')).toHaveLength(starts)

  edit({ config: { word: 'bad' } })
  expect(await failureOf(enclave.reload())).toMatchObject({
    code: 'RELOAD_REJECTED',
    message: expect.stringContaining('no such word'),
  })
  expect(await ask(enclave)).toBe('two')
})

test('a change beyond settings and targets is refused by name, and a broken file changes nothing', async () => {
  const { file, edit } = wordEnclave(true)
  const enclave = await boot(file, { platform: 'none' })
  edit({ config: { word: 'two' }, store: true })
  expect((await failureOf(enclave.reload())).message).toBe('Changing the store grant of word needs a restart.')
  writeFileSync(file, 'name = ')
  expect([await ask(enclave, 'reload'), await ask(enclave)]).toEqual(['RELOAD_FAILED', 'one'])
  expect(enclave.logs.at(-1).msg).toContain('line 1')
})

test('a reload delivers a changed secret', async () => {
  const secrets = folderWith({ 'word.key': 'first' })
  const enclave = await boot(wordEnclave(true, { secrets: ['key'] }).file, { platform: 'none', secrets })
  writeFileSync(join(secrets, 'word.key'), 'second')
  expect([await ask(enclave), await ask(enclave, 'reload'), await ask(enclave)]).toEqual(['first', 'ok', 'second'])
})

test('SIGHUP reloads on the platform none, and in an enclave changes nothing', async () => {
  const { file, edit } = wordEnclave(true)
  const [plain, measured] = await Promise.all([runHost(file, { flags: ['--platform', 'none'] }), runHost(file)])
  edit({ config: { word: 'two' } })
  for (const { child } of [plain, measured]) child.kill('SIGHUP')
  await eventually(async () => expect(await ask(plain)).toBe('two'))
  await eventually(() => expect(measured.logs.at(-1).msg).toContain('the settings are measured'))
  expect([await ask(measured, 'reload'), await ask(measured)]).toEqual(['RELOAD_UNAVAILABLE', 'one'])
})
