import { randomUUID } from 'node:crypto'
import { type CodedError, codeOf } from '../../base/coded-error.js'
import type { Transport } from '../host/network/transport.js'
import type { Volume } from '../store/volume.js'
import { ParentLink } from './link.js'
import { ParentTransport } from './parent-transport.js'
import { parentVolume } from './parent-volume.js'

/** What a host can take from its parent. */
export type Parent = {
  readonly link: ParentLink
  readonly transport: Transport
  readonly volume: Volume
  /** Resolves if another enclave has had the store meanwhile. The link is then closed for good. */
  readonly superseded: Promise<CodedError>
  /** Lets the parent read the host's metrics. */
  offerMetrics(scrape: () => Promise<string>): void
}

/** Connects at the first use. A parent gives its ports and its store to one enclave at a time. */
export function attachParent(address: string, onChange: (problem: string | undefined) => void): Parent {
  const session = randomUUID()
  let resumes = false
  let supersede = (_: CodedError): void => {}
  const superseded = new Promise<CodedError>((resolve) => {
    supersede = resolve
  })
  let scrape = async (): Promise<string> => ''
  const link: ParentLink = new ParentLink(address, {
    onChange,
    async greet(channel) {
      channel.serve('ping', () => null)
      channel.serve('metrics', () => scrape())
      await channel.call('claim', { session, resumes }).catch((error: CodedError) => {
        if (codeOf(error) === 'PARENT_SUPERSEDED') {
          link.close()
          supersede(error)
        }
        throw error
      })
      resumes = true
      await transport.attach(channel)
    },
  })
  const transport = new ParentTransport(link)
  return {
    link,
    transport,
    superseded,
    volume: parentVolume(link),
    offerMetrics(offered) {
      scrape = offered
    },
  }
}
