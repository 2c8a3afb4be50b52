import { domainToASCII } from 'node:url'
import { CodedError } from '../../base/coded-error.js'
import { printable } from '../../base/malformed.js'
import { type Certificate, OID } from '../x509/certificate.js'
import { oid } from '../x509/der.js'
import { element, objectId, sequence } from '../x509/der-writer.js'
import { extension, type Identity, issueCertificate } from '../x509/issue.js'
import type { KeyPair } from '../x509/p256.js'
import { addressBytes } from './address.js'

/** Marks a certificate whose common name is a listener's name. */
const ORGANIZATION = 'Redoubt listener'
const SERVER_AUTH = oid('1.3.6.1.5.5.7.3.1')
const GENERAL_NAME = { dns: 0x82, ip: 0x87 } as const

/** A self-signed certificate for a new key, or for the key of `attested` with its evidence as an extension. */
export function issueListenerCertificate(
  listener: string,
  hosts: readonly string[],
  attested?: { readonly key: KeyPair; readonly evidence: Buffer },
): Identity {
  const names = [...new Set(hosts)].map(generalName)
  return issueCertificate({
    key: attested?.key,
    commonName: listener,
    organization: ORGANIZATION,
    // The key ends with the process, and the machine's owner sets the clock, so dates would add nothing.
    from: Date.UTC(2020, 0),
    until: Date.UTC(9999, 11, 31, 23, 59, 59),
    extensions: [
      extension(OID.extendedKeyUsage, sequence(objectId(SERVER_AUTH))),
      ...(names.length > 0 ? [extension(OID.subjectAltName, sequence(...names))] : []),
      ...(attested ? [attested.evidence] : []),
    ],
  })
}

function generalName(host: string): Buffer {
  const address = addressBytes(host)
  if (address) return element(GENERAL_NAME.ip, address)
  const name = /[/\\?#]/.test(host) ? '' : domainToASCII(host)
  if (/^(\*\.)?[a-z0-9_.-]{1,253}$/.test(name)) return element(GENERAL_NAME.dns, Buffer.from(name))
  throw new CodedError(
    'OPTION_INVALID',
    `"${printable(host)}" cannot go in a certificate. Give a host name or an IP address, with no port.`,
  )
}

/** Undefined for a certificate that is not one of ours. */
export function listenerOf({ organization, commonName }: Certificate): string | undefined {
  return organization === ORGANIZATION && commonName !== undefined ? printable(commonName) : undefined
}
