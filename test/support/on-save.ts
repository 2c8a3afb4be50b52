// For commands that start anew when a module's source is saved.
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { createAttestedFetch } from 'redoubt/attestation'
import { onTestFinished } from 'vitest'
import { ROOT } from './folders.js'

export const serving = (text) => `import { createServer } from 'node:http'
    import { word } from './word.js'
    export default { name: 'm', start({ network }) { ${text}; network.listen('api', createServer((_, response) => response.end(word))) } }`
export const word = (text) => `export const word = '${text}'`

export function follow(args) {
  const child = spawn(process.execPath, [join(ROOT, 'dist/cli.js'), ...args, '--json'], {
    stdio: ['ignore', 'pipe', 'ignore'],
  })
  const exited = once(child, 'exit')
  const stop = () => child.kill('SIGTERM') && exited
  onTestFinished(stop)
  const lines = createInterface(child.stdout)[Symbol.asyncIterator]()
  const next = async () => {
    const line = JSON.parse((await lines.next()).value)
    return line.event === 'block' ? next() : line
  }
  return { next, stop }
}

export async function wordOf({ endpoints, workloadId, trustRoot }) {
  const fetch = createAttestedFetch({ workloadId, trustRoot: readFileSync(trustRoot) })
  return (await fetch(endpoints['m.api'])).text().finally(fetch.close)
}
