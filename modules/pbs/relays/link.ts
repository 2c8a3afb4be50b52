// The way to one relay, and what has been learned of it. Entries in several muxes share it, and it outlasts a reload.
import { connectAttested, createVerifier, RefusalError } from 'redoubt/attestation'
import { CodedError, type Network } from 'redoubt/module'
import type { Encoding } from '../../ethereum/encodings.js'
import { type Dial, dialerFor } from '../../ethereum/http/dialer.js'
import type { JsonClient } from '../../ethereum/http/json-client.js'
import { Upstream } from '../../ethereum/http/upstream.js'
import type { RelayReport } from '../contract.js'
import type { RelaySettings } from './settings.js'

const ATTESTATION_MS = 10_000

export type Link = {
  readonly upstream: Upstream
  /** Registrations have connections of their own, so that a bid never waits behind them for one. */
  readonly bulk: Upstream
  /** What it last took or sent. Blocks go as JSON until it has shown that it speaks SSZ, as a retry costs time. */
  readonly encodings: { blocks: Encoding; registrations: Encoding }
  status?: RelayReport['status']
  registrations?: RelayReport['registrations']
}

export type Reach = { readonly network: Pick<Network, 'connect'>; readonly client: JsonClient }

/** Equal for entries that can share a link. */
export function linkKey({ url: { url }, headers, get_params, ca, attestation }: RelaySettings): string {
  return JSON.stringify([url, headers, get_params, ca, attestation])
}

export function openLink(settings: RelaySettings, reach: Reach): Link {
  const { url } = settings.url
  const dial = settings.attestation ? attestedDialer(settings, reach) : dialerFor(reach.network, url, settings.ca)
  return {
    upstream: new Upstream(url, dial),
    bulk: new Upstream(url, dial),
    encodings: { blocks: 'json', registrations: 'ssz' },
  }
}

/** Every connection is attested before a request is written to it. */
function attestedDialer({ url: { url }, attestation }: RelaySettings, { network, client }: Reach): Dial {
  const { listener, protocol, ...checks } = attestation ?? {}
  const fetch = async (address: string): Promise<Response> => {
    const { status, headers, body } = await client.send(address, { timeoutMs: ATTESTATION_MS })
    return new Response(body, { status, headers: headers as Record<string, string> })
  }
  const verifier = createVerifier({ ...checks, fetch })
  const options = { listener, protocol, verifier, connect: network.connect, timeoutMs: ATTESTATION_MS }
  return async () => {
    try {
      return (await connectAttested(url.origin, options)).socket
    } catch (error) {
      const { code, message } = error as CodedError
      if (!(error instanceof RefusalError) && /^(E[A-Z]+|CONNECTION_\w+)$/.test(code)) throw error
      throw new CodedError('RELAY_UNATTESTED', `${code}: ${message}`)
    }
  }
}
