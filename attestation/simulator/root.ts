// A simulator's root, which several can share through a file.
import { createPrivateKey, randomUUID, X509Certificate } from 'node:crypto'
import { existsSync, linkSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname } from 'node:path'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { decodeText } from '../../base/text.js'
import { parseCertificate } from '../x509/certificate.js'
import type { Identity } from '../x509/issue.js'
import { toPem } from '../x509/pem.js'

/** Without a file, `issue` makes a throwaway one. Of several that make the file at once, one wins. */
export function rootIn(file: string | undefined, issue: () => Identity): Identity {
  const fresh = issue()
  if (file === undefined) return fresh
  try {
    if (!existsSync(file)) writeOnce(file, toPem(fresh.der) + fresh.privateKey.export({ format: 'pem', type: 'pkcs8' }))
    const text = decodeText(readFileSync(file), file)
    if (!/BEGIN CERTIFICATE.*BEGIN PRIVATE KEY/s.test(text))
      throw new Error('it must hold a certificate and then its key')
    const certificate = new X509Certificate(text)
    const privateKey = createPrivateKey(text)
    const { subject, publicKey } = parseCertificate(certificate.raw)
    if (!subject.equals(fresh.name) || !certificate.checkPrivateKey(privateKey))
      throw new Error('it was not made by this kind of simulator')
    return { ...fresh, der: certificate.raw, publicKey, privateKey }
  } catch (error) {
    throw new CodedError('OPTION_INVALID', `The simulator's root ${file} cannot be used: ${messageOf(error)}.`)
  }
}

function writeOnce(file: string, text: string): void {
  const draft = `${file}.${randomUUID()}`
  mkdirSync(dirname(file), { recursive: true })
  writeFileSync(draft, text, { mode: 0o600 })
  try {
    linkSync(draft, file)
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error
  } finally {
    rmSync(draft)
  }
}
