import type { Socket } from 'node:net'
import { CodedError } from '../../base/coded-error.js'
import { directTransport } from '../host/network/transport.js'
import { CID, connectVsock } from './vsock.js'

/** Where an enclave and its parent meet. To the enclave `cid` is the parent's, and to the parent the enclave's. */
export type ParentAddress = { readonly path: string } | { readonly cid: number | undefined; readonly port: number }

/** Reads `vsock:PORT`, `vsock:CID:PORT` or `unix:PATH`. */
export function parseParentAddress(text: string): ParentAddress {
  if (/^unix:[^\0]{1,107}$/.test(text)) return { path: text.slice('unix:'.length) }
  const [, cid, port] = /^vsock:(?:(\d{1,10}):)?(\d{1,10})$/.exec(text) ?? []
  if (Number(port) < CID.any && Number(cid ?? 0) < CID.any) {
    return { cid: cid === undefined ? undefined : Number(cid), port: Number(port) }
  }
  throw new CodedError(
    'OPTION_INVALID',
    `The address is "${text}"; it must be vsock:PORT, vsock:CID:PORT, or unix:PATH with at most 107 characters.`,
  )
}

export async function dial(address: ParentAddress): Promise<Socket> {
  if ('path' in address) return directTransport.connect(address, new AbortController().signal)
  return (await connectVsock(address.cid ?? CID.nitroParent, address.port)).on('error', () => {})
}
