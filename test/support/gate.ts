// Servers that last for all of a file's tests, and so can serve a shared devnet.
import { once } from 'node:events'
import { createServer } from 'node:http'
import { buffer } from 'node:stream/consumers'
import { afterAll } from 'vitest'

/** Listens on a free loopback port until the file's last test has ended, and gives the URL. */
export async function listenForFile(server) {
  afterAll(() => void server.close().closeAllConnections())
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return `http://127.0.0.1:${server.address().port}`
}

/**
 * Stands before the service at `target`. A test sets `isDown`; or `edit`, which takes a request's JSON and its reply's,
 * and gives another reply; or `intercept`, which takes the body of a POST in the service's place.
 */
export async function openGate() {
  const gate = { target: '', isDown: false, edit: undefined, intercept: undefined }
  const pass = async (request, response) => {
    const body = await buffer(request)
    const { method } = request
    if (gate.isDown) return response.destroy()
    if (gate.intercept && method === 'POST') return response.end(void gate.intercept(body))
    const { host: _, ...headers } = request.headers
    const reply = await fetch(gate.target + request.url, {
      method,
      headers,
      body: method === 'POST' ? body : undefined,
    })
    const text = await reply.text()
    const edited = gate.edit ? JSON.stringify(gate.edit(JSON.parse(String(body) || 'null'), JSON.parse(text))) : text
    response.writeHead(reply.status, { 'content-type': 'application/json' }).end(edited)
  }
  const server = createServer((request, response) => pass(request, response).catch(() => response.destroy()))
  return Object.assign(gate, { url: await listenForFile(server) })
}
