import { createPrivateKey, type KeyObject, X509Certificate } from 'node:crypto'
import type { Server } from 'node:https'
import { CodedError, type Secrets } from 'redoubt/module'
import { SECRETS } from '../names.js'

type Part<Parsed> = { readonly pem: string; readonly parsed: Parsed }

function read<Parsed>(value: Uint8Array, name: string, parse: (pem: string) => Parsed): Part<Parsed> {
  const pem = new TextDecoder().decode(value)
  try {
    return { pem, parsed: parse(pem) }
  } catch {
    throw new CodedError('SECRET_INVALID', `${name} must be PEM, with no passphrase.`)
  }
}

/** Keeps a server on the provisioned certificate. Its two halves come apart, so a pair serves until another matches. */
export async function watchCertificate(secrets: Secrets, server: Server): Promise<void> {
  let cert: Part<X509Certificate> | undefined
  let key: Part<KeyObject> | undefined
  let isServing = false
  const adopt = (nextCert: typeof cert, nextKey: typeof key): string => {
    const isPair = nextCert && nextKey && nextCert.parsed.checkPrivateKey(nextKey.parsed)
    if (isPair) server.setSecureContext({ cert: nextCert.pem, key: nextKey.pem })
    else if (nextCert && nextKey && !isServing) {
      throw new CodedError('SECRET_INVALID', `${SECRETS.tlsKey} is not the key of ${SECRETS.tlsCert}.`)
    }
    cert = nextCert
    key = nextKey
    isServing ||= isPair === true
    return isPair ? 'the certificate is in use' : 'waiting for its other half'
  }
  await secrets.watch(SECRETS.tlsCert, (value) =>
    adopt(
      read(value, SECRETS.tlsCert, (pem) => new X509Certificate(pem)),
      key,
    ),
  )
  await secrets.watch(SECRETS.tlsKey, (value) => adopt(cert, read(value, SECRETS.tlsKey, createPrivateKey)))
}
