// Commands that run a whole devnet, on real slots.
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { manifestFile, redoubt } from '../support/commands.js'
import { manifestOf, tcpServer } from '../support/enclaves.js'
import { folderWith, ROOT } from '../support/folders.js'
import { follow, serving, word, wordOf } from '../support/on-save.js'

test('redoubt dev runs its blocks by the clock, and names a bad flag', async () => {
  const { code, stdout } = await redoubt(['dev', '--port', '0', '--blocks', '2', '--slot-seconds', '1', '--json'])
  expect([
    code,
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line).event),
  ]).toEqual([0, ['ready', 'block', 'block']])
  expect((await redoubt(['dev', '--port', '0', '--blocks', 'some'])).stderr).toMatch(/--blocks is "some"/)
  const taken = await redoubt(['dev', '--port', (await tcpServer(() => {})).split(':')[1]])
  expect([taken.code, taken.stderr]).toEqual([1, expect.stringMatching(/Cannot listen on/)])
})

test('dev --module runs a lone file in the devnet, and starts anew', async () => {
  const folder = folderWith({ 'm.ts': serving(''), 'word.ts': word('one') })
  const { next, stop } = follow(['dev', '--port', '0', '--module', join(folder, 'm.ts')])
  expect(await wordOf(await next())).toBe('one')
  writeFileSync(join(folder, 'word.ts'), word('two'))
  expect(await wordOf(await next())).toBe('two')
  expect(await stop()).toEqual([0, null])
})

test('dev --module takes the grants and secrets of the manifest beside the file', async () => {
  const source =
    "export default { name: 'x', async start({ secrets, log }) { log.info('Length ' + (await secrets.text('key')).length) } }"
  const file = manifestFile(manifestOf({ mine: { source: './m.ts', secrets: ['key'] } }), { 'm.ts': source })
  const args = ['dev', '--port', '0', '--blocks', '1', '--module', join(file, '../m.ts')]
  expect(await redoubt(args)).toMatchObject({ code: 1, stderr: expect.stringContaining('REDOUBT_SECRET_MINE_KEY') })
  expect(await redoubt(args, { env: { REDOUBT_SECRET_MINE_KEY: 'four' } })).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('"module":"mine","msg":"Length 4"'),
  })
})

test('the demonstration tells the whole story and exits 0', async () => {
  const command = [
    process.execPath,
    join(ROOT, 'node_modules/tsx/dist/cli.mjs'),
    '--tsconfig',
    'examples/tsconfig.json',
  ]
  const result = await redoubt(['examples/demo.ts'], { command, cwd: ROOT })
  expect([result.code, result.stderr]).toEqual([0, ''])
  expect(result.stdout).toMatch(/workload 0x[0-9a-f]{64}\n.*builder.*flashtestation.*pbs.*signer +connects to 0/s)
  const block =
    /winning +landed\n +losing +missed .*\n +reverting +missed .*reverted\n +cancelled +cancelled\n +verified/g
  expect(result.stdout.match(block)).toHaveLength(3)
})
