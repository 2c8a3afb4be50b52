import { resolve } from 'node:path'
import { formatAddress } from '../../../base/address.js'
import type { LogSettings } from '../../../runtime/host/telemetry/logger.js'
import { DOCKER_ONLY } from './pbs.js'
import type { Source } from './source.js'

/** Commit-Boost counts ports from `start_port`: first each module's container, then PBS, then the signer. */
export function metricsAddress(
  { content: { metrics }, env, warn }: Source,
  modules: number,
  hasBoth: boolean,
): string | undefined {
  for (const key of ['prometheus_config', 'use_grafana', 'use_cadvisor'] as const) {
    if (metrics?.[key] !== undefined) warn(['metrics', key], DOCKER_ONLY)
  }
  if (env.CB_METRICS_PORT !== undefined) return `0.0.0.0:${env.CB_METRICS_PORT}`
  if (!metrics?.enabled) return undefined
  const port = metrics.start_port && metrics.start_port + modules
  if (hasBoth && port) warn(['metrics'], `are served together on port ${port}; the signer has no port ${port + 1}`)
  return formatAddress({ host: metrics.host, port })
}

export function logSettings({ content: { logs }, env, warn }: Source): LogSettings {
  const { stdout, file } = logs
  const asText = { stdout: stdout.use_json === false || stdout.color, file: file.enabled && file.use_json === false }
  for (const [table, isText] of Object.entries(asText)) {
    if (isText) warn(['logs', table], 'asks for text or colour, but logs are always JSON lines')
  }
  const folder = resolve(env.CB_LOGS_DIR ?? file.dir_path)
  return {
    level: stdout.enabled ? stdout.level : 'silent',
    ...(file.enabled && { files: { folder, level: file.level, keep: file.max_files } }),
  }
}
