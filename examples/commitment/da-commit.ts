// A commitment module: POST data to /commit, and get a validator's BLS signature over its hash.
import { createHash } from 'node:crypto'
import { readFile } from 'node:fs/promises'
import { createServer, type IncomingMessage } from 'node:http'
import { type CodedError, type Context, defineModule } from 'redoubt/module'
import { signerClient } from 'redoubt/signer'

let nonce = 0n

async function commit({ bus }: Context, data: IncomingMessage): Promise<unknown> {
  const hash = createHash('sha256')
  for await (const chunk of data) hash.update(chunk)
  const signer = signerClient(bus)
  const [pubkey] = (await signer.pubkeys()).pubkeys
  if (!pubkey) throw new Error('The signer has no key yet. Provision a keystore.')
  return signer.sign({ pubkey, objectRoot: hash.digest(), nonce: nonce++ })
}

/** Tries what the manifest does not grant, to show who says no. */
async function overreach({ network, store }: Context): Promise<unknown> {
  const outcome = (attempt: Promise<unknown>): Promise<string> =>
    attempt.then(
      () => 'allowed',
      (error: CodedError) => error.code,
    )
  return {
    'connect to 127.0.0.1:9000': await outcome(network.connect('127.0.0.1:9000')),
    'write to a store': await outcome(store.put('key', 'value')),
    'read /etc/passwd': await outcome(readFile('/etc/passwd')),
    'signal the host': await outcome(Promise.resolve().then(() => process.kill(process.ppid, 0))),
  }
}

export default defineModule({
  name: 'da-commit',
  start(context) {
    const server = createServer(async (request, response) => {
      const send = (status: number, body: unknown): void => {
        response.writeHead(status, { 'content-type': 'application/json' })
        response.end(JSON.stringify(body, (_, value) => (typeof value === 'bigint' ? String(value) : value)))
      }
      try {
        if (request.method === 'POST' && request.url === '/commit') send(200, await commit(context, request))
        else if (request.url === '/overreach') send(200, await overreach(context))
        else send(404, { error: 'Try POST /commit or GET /overreach.' })
      } catch (error) {
        send(503, { error: (error as Error).message })
      }
    })
    context.network.listen('api', server)
  },
})
