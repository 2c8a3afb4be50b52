// A commitment module: POST data to /commit, and a validator key signs its hash.
import { createHash } from 'node:crypto'
import { createServer } from 'node:http'
import { defineModule } from 'redoubt/module'
import { signerClient } from 'redoubt/signer'
import * as z from 'zod'

export default defineModule({
  name: 'commit',
  settings: z.strictObject({ max_bytes: z.int().positive().default(65_536) }),

  async start({ settings, bus, network, log }) {
    const signer = signerClient(bus)
    const [pubkey] = (await signer.pubkeys()).pubkeys
    if (!pubkey) throw new Error('The signer has no key.')
    let nonce = 0n

    const commit = async (body: AsyncIterable<Buffer>): Promise<object> => {
      const hash = createHash('sha256')
      let bytes = 0
      for await (const chunk of body) {
        hash.update(chunk)
        bytes += chunk.length
      }
      if (bytes > settings.max_bytes) return { error: `The limit is ${settings.max_bytes} bytes.` }
      const objectRoot = hash.digest()
      const signed = await signer.sign({ pubkey, objectRoot, nonce: nonce++ })
      log.info('Committed', { bytes })
      return signed
    }

    const server = createServer(async (request, response) => {
      const send = (status: number, body: object): void => {
        const text = JSON.stringify(body, (_, value) => (typeof value === 'bigint' ? String(value) : value))
        response.writeHead(status, { 'content-type': 'application/json' }).end(text)
      }
      if (request.method !== 'POST' || request.url !== '/commit') return send(404, { error: 'Try POST /commit.' })
      try {
        const result = await commit(request)
        send('error' in result ? 413 : 200, result)
      } catch (error) {
        send(503, { error: (error as Error).message })
      }
    })
    network.listen('api', server)
  },
})
