import { createSecureContext, type SecureContext } from 'node:tls'
import type { Quoter } from '../attester.js'
import { issueCertificate } from '../x509/issue.js'
import { toPem } from '../x509/pem.js'

export type ClientIdentity = { readonly secureContext: SecureContext; readonly publicKey: Uint8Array }

const identities = new WeakMap<Quoter, ClientIdentity>()

/** The self-signed certificate that an attesting client shows. Azure's TPM vouches for its key, not for the exporter. */
export function clientIdentity(attester: Quoter): ClientIdentity {
  const identity = identities.get(attester) ?? newIdentity()
  identities.set(attester, identity)
  return identity
}

function newIdentity(): ClientIdentity {
  const { der, privateKey, publicKey } = issueCertificate({
    commonName: 'client',
    organization: 'Redoubt client',
    from: Date.UTC(2020, 0),
    until: Date.UTC(9999, 11, 31, 23, 59, 59),
  })
  const key = privateKey.export({ format: 'pem', type: 'pkcs8' })
  return { secureContext: createSecureContext({ key, cert: toPem(der), minVersion: 'TLSv1.3', ca: [] }), publicKey }
}
