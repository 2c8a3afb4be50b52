// It waits for real slots, long enough that a busy machine keeps a promise.
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { redoubt, runUntilReady } from '../support/commands.js'
import { folderWith, ROOT } from '../support/folders.js'

test("the example's promise from redoubt dev is kept, by the clock", async () => {
  const { ready } = await runUntilReady(['dev', '--port', '0', '--slot-seconds', '6', '--json'])
  const file = join(folderWith({ 'dev.jsonl': JSON.stringify(ready) }), 'dev.jsonl')
  const ran = await redoubt([join(ROOT, 'examples/preconfirm.js'), file], { command: [process.execPath] })
  expect(ran).toMatchObject({ code: 0, stdout: expect.stringContaining("status: 'kept'") })
})
