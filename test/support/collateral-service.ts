import { once } from 'node:events'
import { createServer } from 'node:http'
import { onTestFinished } from 'vitest'

/** Collateral as a PCCS answers for it, by path. */
export function repliesOf(collateral) {
  const chain = (name, pem) => ({ [name]: encodeURIComponent(pem) })
  return {
    '/tdx/certification/v4/tcb': {
      headers: chain('TCB-Info-Issuer-Chain', collateral.tcb_info_issuer_chain),
      body: `{"tcbInfo":${collateral.tcb_info},"signature":"${collateral.tcb_info_signature}"}`,
    },
    '/tdx/certification/v4/qe/identity': {
      headers: chain('SGX-Enclave-Identity-Issuer-Chain', collateral.qe_identity_issuer_chain),
      body: `{"enclaveIdentity":${collateral.qe_identity},"signature":"${collateral.qe_identity_signature}"}`,
    },
    '/sgx/certification/v4/pckcrl': {
      headers: chain('SGX-PCK-CRL-Issuer-Chain', collateral.pck_crl_issuer_chain),
      body: Buffer.from(collateral.pck_crl, 'hex'),
    },
    '/sgx/certification/v4/rootcacrl': { headers: {}, body: collateral.root_ca_crl },
  }
}

/** A PCCS on loopback. Set `collateral` to change what it serves, and `intercept` to take over a request. */
export async function collateralService(collateral) {
  const service = { url: '', requests: [], collateral, intercept: (_request, _response) => false }
  const server = createServer((request, response) => {
    service.requests.push(request.url)
    if (service.intercept(request, response)) return
    const reply = repliesOf(service.collateral)[request.url.split('?')[0]]
    response.writeHead(reply ? 200 : 404, reply?.headers).end(reply?.body)
  }).listen(0, '127.0.0.1')
  onTestFinished(() => void server.close().closeAllConnections())
  await once(server, 'listening')
  service.url = `http://127.0.0.1:${server.address().port}`
  return service
}
