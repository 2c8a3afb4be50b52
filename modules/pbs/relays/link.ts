// The way to one relay, and what has been learned of it. Entries in several muxes share it, and it outlasts a reload.
import { RefusalError } from 'redoubt/attestation'
import type { ApiEncoding } from 'redoubt/ethereum'
import { attestedDialer, type Dialer, dialerFor, type HttpClient, HttpUpstream } from 'redoubt/ethereum'
import { CodedError, type Network } from 'redoubt/module'
import type { RelayReport } from '../records.js'
import type { RelaySettings } from './settings.js'

export type Link = {
  readonly upstream: HttpUpstream
  /** Registrations have connections of their own, so that a bid never waits behind them for one. */
  readonly bulk: HttpUpstream
  /** What it last took or sent. Blocks go as JSON until it has shown that it speaks SSZ, as a retry costs time. */
  readonly encodings: { blocks: ApiEncoding; registrations: ApiEncoding }
  status?: RelayReport['status']
  registrations?: RelayReport['registrations']
}

/** What opens connections, and what fetches the collateral for an attested one. */
export type Reach = { readonly network: Pick<Network, 'connect'>; readonly client: HttpClient }

/** Equal for entries that can share a link. */
export function linkKey({ url: { url }, headers, get_params, ca, attestation }: RelaySettings): string {
  return JSON.stringify([url, headers, get_params, ca, attestation])
}

export function openLink(settings: RelaySettings, reach: Reach): Link {
  const { url } = settings.url
  const dial = settings.attestation ? dialAttested(settings, reach) : dialerFor(reach.network, url, settings.ca)
  return {
    upstream: new HttpUpstream(url, dial),
    bulk: new HttpUpstream(url, dial),
    encodings: { blocks: 'json', registrations: 'ssz' },
  }
}

/** A refusal is told apart from a relay that is down. */
function dialAttested({ url: { url }, attestation = {} }: RelaySettings, reach: Reach): Dialer {
  const dial = attestedDialer(url, attestation, reach)
  return async () => {
    try {
      return await dial()
    } catch (error) {
      const { code, message } = error as CodedError
      if (!(error instanceof RefusalError) && /^(E[A-Z]+|CONNECTION_\w+)$/.test(code)) throw error
      throw new CodedError('RELAY_UNATTESTED', `${code}: ${message}`)
    }
  }
}
