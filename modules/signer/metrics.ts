import { gaugeOf, type Metrics } from 'redoubt/module'

export type SignerMetrics = {
  countSignature(caller: string): void
  countStatus(status: number, endpoint: string): void
}

export function createMetrics(metrics: Metrics, keys: () => { validators: number; proxies: number }): SignerMetrics {
  gaugeOf(metrics, 'signer_keys', 'Validator keys loaded.', () => keys().validators)
  gaugeOf(metrics, 'signer_proxy_keys', 'Proxy keys loaded.', () => keys().proxies)
  const signatures = metrics.counter({
    name: 'signer_signatures_total',
    help: 'Signatures made.',
    labelNames: ['caller'],
  })
  // Commit-Boost's name and labels, so that its dashboards work.
  const statuses = metrics.counter({
    name: 'cb_signer_signer_status_code_total',
    help: 'Answers of the Signer API.',
    labelNames: ['http_status_code', 'endpoint'],
  })
  return {
    countSignature: (caller) => signatures.inc({ caller }),
    countStatus: (status, endpoint) => statuses.inc({ http_status_code: String(status), endpoint }),
  }
}
