export type Flag = {
  readonly env: string
  readonly help: string
  /** What its value is called. Without one it is a switch, which takes `=true` or `=false` too. */
  readonly value?: string
  /** Another name. A flag with one takes a comma-separated list, and may be repeated. */
  readonly alias?: string
}

export const FLAGS = {
  addr: { env: 'BOOST_LISTEN_ADDR', value: 'host:port', help: 'where to listen (default: localhost:18550)' },
  relay: { env: 'RELAYS', value: 'urls', alias: 'relays', help: 'relays, as scheme://pubkey@host' },
  'relay-monitors': { env: 'RELAY_MONITORS', value: 'urls', alias: 'relay-monitor', help: 'also get registrations' },
  'relay-check': { env: 'RELAY_STARTUP_CHECK', help: 'ask the relays before answering a status request' },
  'min-bid': { env: 'MIN_BID_ETH', value: 'eth', help: 'the least bid to accept' },
  'request-timeout-getheader': { env: 'RELAY_TIMEOUT_MS_GETHEADER', value: 'ms', help: 'for bids (default: 950)' },
  'request-timeout-getpayload': { env: 'RELAY_TIMEOUT_MS_GETPAYLOAD', value: 'ms', help: 'for blocks (default: 4000)' },
  'request-timeout-regval': { env: 'RELAY_TIMEOUT_MS_REGVAL', value: 'ms', help: 'for registrations (default: 3000)' },
  'request-max-retries': { env: 'REQUEST_MAX_RETRIES', value: 'n', help: 'attempts for a block (default: 5)' },
  config: { env: 'CONFIG_FILE', value: 'file', help: "mev-boost's YAML, which may hold any other PBS setting too" },
  'watch-config': { env: 'WATCH_CONFIG', help: 'reload that file when it changes' },
  'beacon-url': { env: 'REDOUBT_BEACON_URL', value: 'url', help: 'a beacon node to check bids against' },
  mainnet: { env: 'MAINNET', help: 'use mainnet (the default)' },
  sepolia: { env: 'SEPOLIA', help: 'use Sepolia' },
  holesky: { env: 'HOLESKY', help: 'use Holesky' },
  hoodi: { env: 'HOODI', help: 'use Hoodi' },
  'genesis-fork-version': { env: 'GENESIS_FORK_VERSION', value: 'hex', help: 'use a custom chain' },
  'genesis-timestamp': { env: 'GENESIS_TIMESTAMP', value: 'seconds', help: "the custom chain's genesis time" },
  metrics: { env: 'METRICS_ENABLED', help: 'serve Prometheus metrics' },
  'metrics-addr': { env: 'METRICS_ADDR', value: 'host:port', help: 'where to serve them (default: localhost:18551)' },
  json: { env: 'LOG_JSON', help: 'print the ready line as JSON; logs always are' },
  debug: { env: 'DEBUG', help: 'the same as -loglevel debug' },
  loglevel: { env: 'LOG_LEVEL', value: 'level', help: 'trace, debug, info, warn, error, fatal or panic' },
  'log-service': { env: 'LOG_SERVICE_TAG', value: 'name', help: 'add this to each log line as "service"' },
  'log-no-version': { env: 'DISABLE_LOG_VERSION', help: 'leave the version out of log lines' },
} as const satisfies Record<string, Flag>

export type FlagName = keyof typeof FLAGS

/** As typed: a switch without a value is `true`, and a repeated flag is a list. */
export type MevBoostFlags = { readonly [name in FlagName]?: string | boolean | readonly string[] | undefined }
