import type { Readable } from 'node:stream'
import * as z from 'zod'
import { escapeControls } from '../../base/escape-controls.js'

const MAX_LINE_CHARACTERS = 2 ** 20

const failure = z.object({ code: z.string(), message: z.string() })
const eventSchema = z.discriminatedUnion('event', [
  z.object({
    event: z.literal('ready'),
    workloadId: z.templateLiteral(['0x', z.string()]),
    trustRoot: z.string().nullable(),
    endpoints: z.record(z.string(), z.url()),
    waitingFor: z.array(z.string()),
  }),
  z.object({ event: z.literal('boot-log'), format: z.enum(['ccel', 'tpm']), log: z.base64() }),
  z.object({ event: z.literal('failed'), error: failure }),
  z.object({ event: z.literal('stopped'), error: failure.optional() }),
])

export type GuestEvent = z.output<typeof eventSchema>

/** Sorts what a guest prints into init's events and log lines. What is not JSON already becomes a line of its own. */
export function readConsole(
  input: Readable,
  source: string,
  onEvent: (event: GuestEvent) => void,
  onLog: (line: string) => void,
): void {
  const take = (raw: string): void => {
    const text = raw
      .replace(/\p{Cc}\[[\d;=?]*[A-Za-z]/gu, '')
      .replace(/\p{Cc}/gu, '')
      .trim()
    if (text === '') return
    let json: unknown
    try {
      json = text.startsWith('{') ? JSON.parse(text) : undefined
    } catch {
      json = undefined
    }
    const { data } = eventSchema.safeParse(json)
    if (data) onEvent(data)
    else {
      const line = json ? text : JSON.stringify({ level: 'info', time: new Date(), source, msg: text })
      onLog(`${escapeControls(line)}\n`)
    }
  }
  let rest = ''
  input.setEncoding('utf8').on('data', (text: string) => {
    const lines = (rest + text).split('\n')
    rest = lines.pop()?.slice(0, MAX_LINE_CHARACTERS) ?? ''
    for (const line of lines) take(line)
  })
  input.on('end', () => take(rest))
}
