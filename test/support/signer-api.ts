// A client of Commit-Boost's Signer API, and its signing roots, written apart from the signer's code.
import { createHmac } from 'node:crypto'
import { concat, hexToBytes, keccak256, pad, sha256, toBytes } from 'viem'

export const SIGNER_CHAIN = { chain_id: 1337, genesis_fork_version: '0x10000038' }

const hash = (left, right) => sha256(concat([left, right].map((part) => pad(part, { dir: 'right' }))), 'bytes')
const littleEndian = (value) => toBytes(value, { size: 32 }).reverse()
const domain = concat([hexToBytes('0x6d6d6f43'), hash(hexToBytes('0x10000038'), new Uint8Array(32)).slice(0, 28)])

export const legacyRoot = (objectRoot) => hash(hexToBytes(objectRoot), domain)

export const commitmentRoot = (objectRoot, signingId, nonce) =>
  hash(
    hash(hash(hexToBytes(objectRoot), hexToBytes(signingId)), hash(littleEndian(nonce), littleEndian(1337n))),
    domain,
  )

export function delegationRoot({ delegator, proxy }) {
  const rootOf = (bytes) => (bytes.length > 32 ? hash(bytes.slice(0, 32), bytes.slice(32)) : bytes)
  return hash(hash(rootOf(hexToBytes(delegator)), rootOf(hexToBytes(proxy))), domain)
}

export function token(secret, claims, alg = 'HS256') {
  const signed = [{ alg, typ: 'JWT' }, claims]
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.')
  return `${signed}.${createHmac('sha256', secret).update(signed).digest('base64url')}`
}

/** Calls routes as `identity`, which is `{ module }` or `{ admin: true }`. A bigint goes as a bare number. */
export function signerApi(url, identity, secret) {
  return async (route, request, { claims, headers, ...init } = {}) => {
    const body =
      request &&
      JSON.stringify(request, (_, value) => (typeof value === 'bigint' ? `#${value}#` : value)).replace(/"#|#"/g, '')
    const exp = Math.floor(Date.now() / 1000) + 300
    const bound = { ...identity, exp, route: route.split('?')[0], payload_hash: body ? keccak256(toBytes(body)) : null }
    const response = await fetch(url + route, {
      method: body ? 'POST' : 'GET',
      headers: {
        authorization: `Bearer ${token(secret, { ...bound, ...claims })}`,
        'content-type': 'application/json',
        ...headers,
      },
      body,
      ...init,
    })
    const text = await response.text()
    return { status: response.status, text, json: () => JSON.parse(text) }
  }
}
