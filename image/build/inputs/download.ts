import { readBounded } from '../../../base/bounded-read.js'
import { CodedError, messageOf } from '../../../base/coded-error.js'

export const MAX_INPUT_BYTES = 2 ** 30
const SILENCE_MS = 30_000
const ATTEMPTS = 3

export type Progress = { readonly name: string; readonly bytes: number; readonly total: number | undefined }

export type DownloadOptions = {
  /** Called as each download goes on. It ends with `bytes` equal to `total`. */
  readonly onProgress?: ((progress: Progress) => void) | undefined
}

const anything = (): undefined => undefined

/** The body at the first of `urls` that has one which `check` finds nothing against. */
export async function download(
  name: string,
  urls: readonly string[],
  { onProgress }: DownloadOptions,
  check: (bytes: Buffer) => string | undefined = anything,
): Promise<Buffer> {
  const findings: { text: string; code: string }[] = []
  for (const url of urls) {
    const fail = (code: string, finding: string): number =>
      findings.push({ code, text: `${new URL(url).host} ${finding}` })
    for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
      try {
        const outcome = await get(url, (bytes, total) => onProgress?.({ name, bytes, total }))
        const finding = typeof outcome === 'number' ? `answered ${outcome}` : check(outcome)
        if (finding === undefined) return outcome as Buffer
        if (typeof outcome === 'number' && outcome >= 500 && attempt < ATTEMPTS) continue
        fail(
          outcome === 404 ? 'INPUT_GONE' : Buffer.isBuffer(outcome) ? 'INPUT_MISMATCH' : 'INPUT_UNAVAILABLE',
          finding,
        )
        break
      } catch (error) {
        if (attempt === ATTEMPTS) fail('INPUT_UNAVAILABLE', `failed: ${messageOf((error as Error).cause ?? error)}`)
      }
    }
  }
  const code = ['INPUT_MISMATCH', 'INPUT_UNAVAILABLE'].find((each) => findings.some(({ code }) => code === each))
  const advice = code
    ? 'Try again, or name another mirror'
    : check === anything
      ? "Check the mirror's address"
      : 'Name a mirror that keeps old versions, or pin current ones with `redoubt image lock`'
  throw new CodedError(
    code ?? 'INPUT_GONE',
    `Cannot get ${name}: ${findings.map(({ text }) => text).join('; ')}. ${advice}.`,
  )
}

/** The body, or the status of a refusal. */
async function get(url: string, report: (bytes: number, total: number | undefined) => void): Promise<Buffer | number> {
  const { fetch, Agent, EnvHttpProxyAgent } = (await import('undici')).default
  const hasProxy = Object.keys(process.env).some((name) => /^https?_proxy$/i.test(name))
  const dispatcher = new (hasProxy ? EnvHttpProxyAgent : Agent)({ headersTimeout: SILENCE_MS, bodyTimeout: SILENCE_MS })
  try {
    const response = await fetch(url, { dispatcher, headers: { 'accept-encoding': 'identity' } })
    if (!response.ok) return response.status
    const total = Number(response.headers.get('content-length')) || undefined
    if (!response.body) return Buffer.alloc(0)
    const bytes = await readBounded(response.body, {
      maxBytes: MAX_INPUT_BYTES,
      tooLarge: () => new Error(`the file is over the limit of ${MAX_INPUT_BYTES} bytes`),
      onPiece(_, size) {
        if (size !== total) report(size, total)
      },
    })
    report(bytes.length, bytes.length)
    return bytes
  } finally {
    await dispatcher.destroy()
  }
}
