// What existing programs expect to find over HTTP: Commit-Boost's Signer API, and op-rbuilder's quote provider.
import { randomBytes } from 'node:crypto'
import { existsSync } from 'node:fs'
import type { AddressInfo } from 'node:net'
import { reportDataFor } from '../../attestation/binding.js'
import { parseHex } from '../../base/bytes.js'
import { codeOf, messageOf } from '../../base/coded-error.js'
import { type Context, type HttpReply, type HttpRequest, httpServer } from '../module/index.js'
import { PROGRAM_PATHS } from '../sandbox/launch-plan.js'
import { offerToProgram } from './bridges.js'
import type { ProgramSettings } from './settings.js'

const HOST = '127.0.0.2'
const MAX_BODY_BYTES = 2 ** 20
const CB_CONFIG = `${PROGRAM_PATHS.module}/cb-config.toml`

const plain = (status: number, body: string): HttpReply => ({ status, headers: { 'content-type': 'text/plain' }, body })

/** The only client is the module's own program, so it may read any error. */
function failureReply(error: unknown): HttpReply {
  const code = codeOf(error)
  if (code === 'BODY_TOO_LARGE')
    return plain(413, `${code}: The body is larger than the limit of ${MAX_BODY_BYTES} bytes.`)
  return plain(503, `${code}: ${messageOf(error)}`)
}

async function serve(what: string, answer: (request: HttpRequest) => Promise<HttpReply>): Promise<string> {
  const server = httpServer({
    routes: { '/*': (request) => answer(request).catch(failureReply) },
    limits: { bodyBytes: MAX_BODY_BYTES },
  })
  await offerToProgram(server, { host: HOST, port: 0 }, what)
  return `http://${HOST}:${(server.address() as AddressInfo).port}`
}

/** The bus says who calls, so the token is not needed, and no secret that the signer knows ever reaches the program. */
async function signerVariables(
  { name, bus, settings }: Context<ProgramSettings>,
  service: string,
): Promise<Record<string, string>> {
  const url = await serve('The Signer API', async ({ method, raw, headers, body }) =>
    bus.call<HttpReply>(service, { method, url: raw.url, contentType: headers['content-type'], body: await body() }),
  )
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
async function quote({ attestation }: Context<ProgramSettings>, { method, raw }: HttpRequest): Promise<HttpReply> {
  const asked = parseHex(raw.url?.split('/').at(-1) ?? '', 64)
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
  const { flashtestation } = context.grants
  const { signerApi } = context.settings
  const quotes = flashtestation && (await serve('The quote provider', (request) => quote(context, request)))
  return {
    ...(signerApi && (await signerVariables(context, signerApi))),
    ...(quotes && { FLASHTESTATIONS_QUOTE_PROVIDER: `${quotes}/attest` }),
  }
}
