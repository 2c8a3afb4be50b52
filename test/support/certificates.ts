import { issueListenerCertificate } from '../../attestation/tls/listener-certificate.js'
import { toPem } from '../../attestation/x509/pem.js'

/** A self-signed certificate and its key, in PEM. */
export function selfSigned(host = '127.0.0.1') {
  const { der, privateKey } = issueListenerCertificate('test', [host])
  return { cert: toPem(der), key: privateKey.export({ type: 'pkcs8', format: 'pem' }) }
}
