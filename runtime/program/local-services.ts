// What existing programs expect to find over HTTP: Commit-Boost's Signer API, and op-rbuilder's quote provider.
import { randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import { createServer, type IncomingMessage } from 'node:http'
import type { AddressInfo } from 'node:net'
import { reportDataFor } from '../../attestation/binding.js'
import { parseHex } from '../../base/bytes.js'
import { codeOf, messageOf } from '../../base/coded-error.js'
import type { ApiReply, ApiRequest } from '../../modules/signer/contract.js'
import { readBody } from '../host/control/http.js'
import type { Context } from '../module/index.js'
import type { ProgramSettings } from '../plan/program/entry.js'
import { PROGRAM_PATHS } from '../sandbox/launch-plan.js'
import { listenOn } from './bridges.js'

const HOST = '127.0.0.2'
const MAX_BODY_BYTES = 2 ** 20
const CB_CONFIG = `${PROGRAM_PATHS.module}/cb-config.toml`

type Reply = Omit<ApiReply, 'body'> & { readonly body: Uint8Array | string }

const plain = (status: number, body: string): Reply => ({ status, headers: { 'content-type': 'text/plain' }, body })

async function serve(what: string, answer: (request: IncomingMessage) => Promise<Reply>): Promise<string> {
  const http = createServer({ keepAliveTimeout: 120_000 }, async (request, response) => {
    const { status, headers, body } = await answer(request).catch((error: unknown) =>
      plain(codeOf(error) === 'BODY_TOO_LARGE' ? 413 : 503, `${codeOf(error)}: ${messageOf(error)}`),
    )
    response.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(body) }).end(body)
  })
  const server = await listenOn(
    { host: HOST, port: 0 },
    what,
    (socket) => http.emit('connection', socket) && socket.resume(),
  )
  return `http://${HOST}:${(server.address() as AddressInfo).port}`
}

/** The bus says who calls, so the token is not needed, and no secret that the signer knows ever reaches the program. */
async function signerVariables(
  { name, bus, settings }: Context<ProgramSettings>,
  service: string,
): Promise<Record<string, string>> {
  const url = await serve('The Signer API', async (request) => {
    const { method = '', url = '', headers } = request
    const body = await readBody(request, MAX_BODY_BYTES)
    return bus.call<ApiReply>(service, { method, url, contentType: headers['content-type'], body } satisfies ApiRequest)
  })
  const metricsPort = new Map(settings.ports).get('metrics')
  return {
    CB_MODULE_ID: name,
    CB_SIGNER_URL: url,
    CB_SIGNER_JWT: randomBytes(32).toString('hex'),
    ...(existsSync(CB_CONFIG) && { CB_CONFIG }),
    ...(metricsPort && { CB_METRICS_PORT: String(metricsPort) }),
  }
}

/** The caller names all 64 bytes, but only the address is its to choose. */
async function quote({ attestation }: Context<ProgramSettings>, { method, url = '' }: IncomingMessage): Promise<Reply> {
  const asked = parseHex(url.split('/').at(-1) ?? '', 64)
  if (method !== 'GET' || !asked) return plain(400, 'Ask with GET /attest/<64 bytes of report data in hex>.')
  const address = asked.subarray(0, 20)
  if (!asked.equals(reportDataFor({ kind: 'flashtestation', address, extendedData: new Uint8Array() }))) {
    return plain(403, 'The report data must be an address, the Keccak-256 of empty data, and 12 zero bytes.')
  }
  return {
    status: 200,
    headers: { 'content-type': 'application/octet-stream' },
    body: await attestation.flashtestation(address),
  }
}

/** Serves what the grants allow, and gives the variables that tell the program where. */
export async function serveLocally(context: Context<ProgramSettings>): Promise<Record<string, string>> {
  const { calls, flashtestation } = context.grants
  const signers = context.settings.uses.flatMap(([module, builtIn]) => (builtIn === 'signer' ? [module] : []))
  // By its name alone it may be a test's stand-in.
  const signer = [...signers, 'signer'].map((module) => `${module}.api`).find((call) => calls.includes(call))
  const quotes = flashtestation && (await serve('The quote provider', (request) => quote(context, request)))
  return {
    ...(signer && (await signerVariables(context, signer))),
    ...(quotes && { FLASHTESTATIONS_QUOTE_PROVIDER: `${quotes}/attest` }),
  }
}
