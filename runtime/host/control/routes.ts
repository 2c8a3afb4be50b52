import type { Attester } from '../../../attestation/attester.js'
import { sourceOf } from '../../../attestation/tls/address.js'
import { readBounded } from '../../../base/bounded-read.js'
import { parseHex } from '../../../base/bytes.js'
import { CodedError, codeOf } from '../../../base/coded-error.js'
import type { Intake } from '../../provisioning/intake.js'
import { AUTHORIZATION_HEADER, PROVISION_LIMITS, PROVISION_PATH } from '../../provisioning/protocol.js'
import type { Fleet } from '../fleet-port.js'
import { FLEET_PATH } from '../fleet-port.js'
import { type Health, isRunning } from './health.js'
import { json, type Route, type Routes } from './http.js'

export type Monitoring = { health(): Health; metrics(): Promise<string> }

export type Control = Monitoring & {
  certificate(): string
  /** Both are undefined on the platform `none`. */
  readonly attester: Attester | undefined
  readonly intake: Intake | undefined
  readonly fleet: Fleet | undefined
  onProvisioning(result: string): void
}

export function requireEvidence<Part>(part: Part | undefined): Part {
  if (part) return part
  throw new CodedError('NO_EVIDENCE', 'The platform is "none": it gives no evidence, and reads its secrets locally.')
}

/** What a plain `[metrics]` listener serves. */
export function monitoringRoutes({ health, metrics }: Monitoring): Routes {
  return new Map<string, Route>([
    [
      'GET /health',
      (_, query) => {
        const now = health()
        const passes = query.get('check') === 'running' ? isRunning(now) : now.ok
        return json(now, passes ? 200 : 503)
      },
    ],
    ['GET /metrics', async () => ({ type: 'text/plain; version=0.0.4; charset=utf-8', body: await metrics() })],
  ])
}

export function controlRoutes(control: Control): Routes {
  const certificate: Route = () => ({ type: 'application/x-pem-file', body: control.certificate() })
  const evidence: Route = async ({ socket }, query, signal) => {
    const nonce = parseHex(query.get('nonce') ?? '')
    if (!nonce?.length) throw new CodedError('REQUEST_INVALID', 'Give a fresh nonce in hex: /v1/evidence?nonce=0x…')
    return json(await requireEvidence(control.attester).evidenceDocument(nonce, sourceOf(socket.remoteAddress), signal))
  }
  const provision: Route = async (request) => {
    try {
      const header = String(request.headers[AUTHORIZATION_HEADER])
      const body = (): Promise<Buffer> => readBounded(request, { maxBytes: PROVISION_LIMITS.bodyBytes })
      const results = await requireEvidence(control.intake).accept(header, sourceOf(request.socket.remoteAddress), body)
      control.onProvisioning('accepted')
      return json({ results })
    } catch (error) {
      control.onProvisioning(codeOf(error) ?? 'failed')
      throw error
    }
  }
  const fleet: Route = () => {
    if (!control.fleet)
      throw new CodedError('NOT_FOUND', 'This enclave is in no fleet: its manifest has no [fleet] table.')
    return json(control.fleet.status())
  }
  return new Map<string, Route>([
    ...monitoringRoutes(control),
    ['GET /v1/certificate', certificate],
    // Where users of attested-get look for it.
    ['GET /cert', certificate],
    ['GET /v1/evidence', evidence],
    [`GET ${FLEET_PATH}`, fleet],
    [`GET ${PROVISION_PATH}`, () => json(requireEvidence(control.intake).offer())],
    [`POST ${PROVISION_PATH}`, provision],
  ])
}
