// The Builder API, as a beacon node sees it.
import type { BuilderFork } from 'redoubt/ethereum'
import { type ApiEncoding, apiEncoding } from 'redoubt/ethereum'
import { CodedError, type Hex, type HttpReply, type HttpRequest } from 'redoubt/module'
import { runAuction } from '../auction/auction.js'
import { LIMITS } from '../limits.js'
import { forwardRegistrations } from '../registrations/forward.js'
import { readRows } from '../registrations/rows.js'
import { anyOf, probeRelays } from '../relays/status.js'
import { readBlindedBlock } from '../reveal/blinded-block.js'
import { reveal } from '../reveal/reveal.js'
import type { Sidecar } from '../sidecar.js'

const invalid = (message: string): CodedError => new CodedError('REQUEST_INVALID', message)

export async function status(sidecar: Sidecar, request: HttpRequest): Promise<HttpReply> {
  if (!sidecar.settings.relay_check || (await anyOf(probeRelays(sidecar, request.headers['user-agent'])))) {
    return { status: 200 }
  }
  const causes = sidecar.relays.all.map(({ id, link }) => `${id}: ${link.status?.detail}`).join('; ')
  throw new CodedError(sidecar.settings.dialect === 'mev-boost' ? 'BUSY' : 'NO_RELAY', `No relay is up. ${causes}`)
}

export async function register(sidecar: Sidecar, request: HttpRequest): Promise<HttpReply> {
  const encoding = bodyEncoding(request)
  const bytes = await request.body(LIMITS.registrationsBytes)
  await forwardRegistrations(sidecar, await readRows(bytes, encoding), request.headers['user-agent'])
  return { status: 200 }
}

export async function header(sidecar: Sidecar, request: HttpRequest): Promise<HttpReply> {
  const { slot = '', parentHash, proposer } = request.params
  if (!/^\d{1,15}$/.test(slot)) throw invalid('The slot must be a whole number of up to 15 digits.')
  const encoding = replyEncoding(request)
  const timeout = Number(request.headers['x-timeout-ms'])
  const bid = await runAuction(sidecar, {
    slot: Number(slot),
    parentHash: hexPart('parent hash', parentHash, 32),
    proposer: hexPart('public key', proposer, 48),
    patienceMs: timeout > 0 ? timeout : Infinity,
    caller: request.headers['user-agent'],
  })
  if (!bid) return { status: 204 }
  return versioned(bid.fork, encoding, apiEncoding.encode(bid.fork.signedBid, bid.signed, encoding, bid.fork.name))
}

export async function blindedBlock(sidecar: Sidecar, request: HttpRequest, version: 1 | 2): Promise<HttpReply> {
  const wanted = version === 1 ? replyEncoding(request) : 'json'
  const encoding = bodyEncoding(request)
  const bytes = await request.body(LIMITS.blockBytes)
  const named = request.headers['eth-consensus-version']?.toString()
  if (encoding === 'ssz' && !named) throw invalid('A block in SSZ needs the header Eth-Consensus-Version.')
  const block = readBlindedBlock(sidecar.settings.chain, bytes, encoding, named)
  const { fork, slot } = block
  const revealed = reveal(sidecar, { block, version, caller: request.headers['user-agent'] })
  if (named && named.toLowerCase() !== fork.name) {
    sidecar.log.warn(`The beacon node calls this block ${named.slice(0, 20)}, but its slot is in ${fork.name}`, {
      slot,
    })
  }
  const payload = await revealed
  if (version === 2 || !payload) return { status: 202 }
  return versioned(fork, wanted, apiEncoding.encode(fork.payloadAndBlobs, payload, wanted, fork.name))
}

function bodyEncoding({ headers }: HttpRequest): ApiEncoding {
  const encoding = apiEncoding.ofContentType(headers['content-type'])
  if (encoding && (headers['content-encoding'] ?? 'identity') === 'identity') return encoding
  const message = `The body must be ${apiEncoding.mediaTypes.json} or ${apiEncoding.mediaTypes.ssz}, and not compressed.`
  throw new CodedError('MEDIA_UNSUPPORTED', message)
}

function replyEncoding({ headers }: HttpRequest): ApiEncoding {
  const encoding = apiEncoding.accepted(headers.accept)
  if (encoding) return encoding
  throw new CodedError(
    'NOT_ACCEPTABLE',
    `The Accept header must allow ${apiEncoding.mediaTypes.json} or ${apiEncoding.mediaTypes.ssz}.`,
  )
}

function hexPart(name: string, text: string | undefined, bytes: number): Hex {
  if (text?.length === 2 + 2 * bytes && /^0x[0-9a-fA-F]+$/.test(text)) return text.toLowerCase() as Hex
  throw invalid(`The ${name} must be ${bytes} bytes in hex, starting with 0x.`)
}

function versioned({ name }: BuilderFork, encoding: ApiEncoding, body: Uint8Array): HttpReply {
  return {
    status: 200,
    headers: { 'content-type': apiEncoding.mediaTypes[encoding], 'eth-consensus-version': name },
    body,
  }
}
