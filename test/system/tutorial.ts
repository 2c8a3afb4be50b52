// Follows docs/tutorial.md block by block, as a reader would.
import { execFile, spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { expect, onTestFinished } from 'vitest'
import { eventually } from '../support/enclaves.js'

/** Gives all that the commands printed. */
export async function followTutorial(text, folder) {
  const project = join(folder, 'commit')
  // npm's own variables would point the reader's npm at this checkout.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(config_local_prefix|package|lifecycle)/.test(name)),
  )
  const printed = []
  let served = ''
  let starts = 0
  const untilReady = () => eventually(() => expect(served.match(/^Ready\.$/gm) ?? [], served).toHaveLength(starts))
  const edits = []

  for (const [, kind, block] of text.matchAll(/^```(\w+)\n(.*?)^```/gms)) {
    if (kind === 'diff') {
      edits.push(
        block
          .trimEnd()
          .split('\n')
          .map((line) => line.slice(1)),
      )
      continue
    }
    if (edits.length > 0) {
      const file = join(project, 'module.ts')
      let source = readFileSync(file, 'utf8')
      for (const [from, to] of edits.splice(0)) {
        expect(source).toContain(from)
        source = source.replace(from, to)
      }
      writeFileSync(file, source)
      starts++
      await untilReady()
    }
    if (kind === 'js') writeFileSync(join(project, 'client.js'), block)
    else if (block === 'npm start\n') {
      const server = spawn('npm', ['start'], { cwd: project, env, detached: true, stdio: ['ignore', 'pipe', 'ignore'] })
      const closed = once(server, 'close')
      server.stdout.on('data', (chunk) => {
        served += chunk
      })
      onTestFinished(() => process.kill(-server.pid, 'SIGINT') && closed)
      starts++
      await untilReady()
    } else {
      const cwd = printed.length === 0 ? folder : project
      printed.push((await promisify(execFile)('bash', ['-ec', block], { cwd, env })).stdout)
    }
  }
  return printed.join('')
}
