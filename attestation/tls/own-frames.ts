// The JSON frames that our ALPN names add to Flashbots' exchange.
import * as z from 'zod'
import { parseJson, parseShape } from '../../base/malformed.js'
import { parseAs } from '../errors.js'
import type { Attachments } from '../evidence.js'

/** A client is a stranger until its evidence is checked, so it gets less room than a server. */
export const MAX_CLIENT_ATTACHMENT_BYTES = 1024 * 1024
export const MAX_VERDICT_BYTES = 64 * 1024
/** A frame has about 20, as logs travel as text. Many small ones would cost far more time than their bytes. */
const MAX_VALUES = 1000

/** What comes with a peer's evidence. None of it is trusted. */
export type Enclosure = {
  /** The evidence document without `evidence`. Undefined if the peer has no module log. */
  readonly attachments: object | undefined
  /** From a server: it wants the client's evidence, and will answer it with a verdict. */
  readonly mutual: boolean
}

export type Verdict = { readonly refusal?: { readonly code: string; readonly message: string } | undefined }

const enclosure = z.looseObject({ mutual: z.boolean().default(false) })
const verdict = z.strictObject({ refusal: z.object({ code: z.string(), message: z.string() }).optional() })

export function encodeEnclosure(attachments: Attachments | undefined, mutual = false): Buffer {
  return Buffer.from(JSON.stringify({ ...attachments, ...(mutual && { mutual }) }))
}

export function decodeEnclosure(body: Buffer): Enclosure {
  const { mutual, ...attachments } = parseAs('FRAME_MALFORMED', "The peer's frame of attachments", () =>
    parseShape(enclosure, parseJson(body.toString(), MAX_VALUES)),
  )
  return { attachments: Object.keys(attachments).length > 0 ? attachments : undefined, mutual }
}

export function encodeVerdict(value: Verdict): Buffer {
  return Buffer.from(JSON.stringify(value))
}

export function decodeVerdict(body: Buffer): Verdict {
  return parseAs('FRAME_MALFORMED', "The server's verdict", () =>
    parseShape(verdict, parseJson(body.toString(), MAX_VALUES)),
  )
}
