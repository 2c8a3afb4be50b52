import { join } from 'node:path'
import { formatAddress } from '../../../base/address.js'
import type { Json, JsonObject } from '../../../base/canonical-json.js'
import { CodedError } from '../../../base/coded-error.js'
import { printable } from '../../../base/malformed.js'
import { distance } from '../../../base/nearest.js'
import { readUserFile } from '../../../base/read-file.js'
import { readKeys } from '../../../modules/signer/key-files/read-keys.js'
import { CLIENT_KEYS } from '../../../modules/signer/settings.js'
import type { Values } from '../../../runtime/host/plan.js'
import { defined } from '../sidecar.js'
import { DOCKER_ONLY } from './pbs.js'
import type { SignerTable } from './schema.js'
import type { Source } from './source.js'

const MAX_PEM_BYTES = 2 ** 20

export type SignerPart = { readonly settings: JsonObject; values(): Promise<Values> }

/** As in Commit-Boost, there is a signer only when some module needs one. */
export function signerOf(source: Source, chain: Json, isMeasured: boolean): SignerPart | undefined {
  const { content, env, warn, invalid } = source
  const { signer, modules } = content
  if (!signer && modules.length > 0) throw invalid(['modules'], 'need a [signer] table')
  if (signer && modules.length === 0) warn(['signer'], 'is not started, as there are no [[modules]] to use it')
  if (!signer || modules.length === 0) return undefined
  const { docker_image, host, port, tls_mode, local: _, ...rest } = signer
  if (docker_image !== undefined) warn(['signer', 'docker_image'], DOCKER_ONLY)
  const clash = ['chain', 'listen', 'clients'].find((key) => key in rest)
  if (clash) throw invalid(['signer', clash], 'follows from the other keys, and cannot be set here')
  const whole = (variable: string, otherwise: unknown): unknown => {
    if (!/^\d{1,9}$/.test(env[variable] ?? '0')) throw new CodedError('USAGE', `${variable} must be a whole number.`)
    return variable in env ? Number(env[variable]) : otherwise
  }
  const settings = defined({
    // An enclave's workload ID must not depend on which secrets are at hand when it is computed.
    admin: isMeasured || 'CB_SIGNER_ADMIN_JWT' in env,
    ...(tls_mode?.type === 'certificate' && { tls: 'certificate' }),
    ...rest,
    chain,
    listen: env.CB_SIGNER_ENDPOINT ?? formatAddress({ host, port }),
    jwt_auth_fail_limit: whole('CB_SIGNER_JWT_AUTH_FAIL_LIMIT', rest.jwt_auth_fail_limit),
    jwt_auth_fail_timeout_seconds: whole('CB_SIGNER_JWT_AUTH_FAIL_TIMEOUT_SECONDS', rest.jwt_auth_fail_timeout_seconds),
    clients: clientsOf(source),
  })
  return { settings, values: () => readValues(source, signer, settings) }
}

/** Each `[[modules]]` table is a program that the operator starts, and that calls the signer over HTTP. */
function clientsOf({ content: { modules }, warn, invalid }: Source): JsonObject {
  const entries = modules.map(({ id, type: _, ...rest }, at) => {
    if (modules.findIndex((other) => other.id === id) < at) throw invalid(['modules', at, 'id'], 'is used twice')
    const own = Object.keys(rest).filter((key) => !CLIENT_KEYS.includes(key))
    for (const key of own) {
      const meant = CLIENT_KEYS.find((known) => looksLike(key, known))
      if (meant)
        throw invalid(['modules', at, key], `is too like the grant ${meant} to be passed over; correct or rename it`)
    }
    const unread = own.length > 0 ? `, so these are not read: ${printable(own.join(', '))}` : ''
    warn(['modules', at, 'id'], `"${id}" may call the signer, but you start its container yourself${unread}`)
    return [id, Object.fromEntries(Object.entries(rest).filter(([key]) => CLIENT_KEYS.includes(key)))]
  })
  return Object.fromEntries(entries)
}

function looksLike(key: string, known: string): boolean {
  return known.length > 4 && Math.abs(key.length - known.length) <= 2 && distance(key, known) <= 2
}

async function readValues(source: Source, { local, tls_mode }: SignerTable, settings: JsonObject): Promise<Values> {
  const { env, locate } = source
  const at = (variable: string, path = ''): string => locate(env[variable] ?? path)
  const { loader, store } = local
  const jwts = jwtsOf(source)
  const keystores = await readKeys({
    keys: loader.format
      ? {
          format: loader.format,
          lenient: true,
          keysPath: at('CB_SIGNER_LOADER_KEYS_DIR', loader.keys_path),
          secretsPath: at('CB_SIGNER_LOADER_SECRETS_DIR', loader.secrets_path),
        }
      : { keyPath: at('CB_SIGNER_LOADER_FILE', loader.key_path) },
    proxies: store?.proxy_dir
      ? { proxyDir: at('CB_PROXY_STORE_DIR', store.proxy_dir) }
      : store && {
          keysPath: at('CB_PROXY_KEYS_DIR', store.keys_path),
          secretsPath: at('CB_PROXY_SECRETS_DIR', store.secrets_path),
        },
  })
  const folder =
    tls_mode?.type === 'certificate' &&
    settings.tls === 'certificate' &&
    at('CB_SIGNER_TLS_CERTIFICATES', tls_mode.path)
  const pem = (name: string): Promise<Buffer> =>
    readUserFile(join(String(folder), name), "signer's TLS file", MAX_PEM_BYTES)
  return {
    'signer.keystores': keystores,
    'signer.jwts': jwts,
    ...(settings.admin && env.CB_SIGNER_ADMIN_JWT && { 'signer.admin-jwt': env.CB_SIGNER_ADMIN_JWT }),
    ...(folder && { 'signer.tls-cert': await pem('cert.pem'), 'signer.tls-key': await pem('key.pem') }),
  }
}

/** Commit-Boost passes over secrets for IDs that are no module's, such as a custom PBS image's. */
function jwtsOf({ content: { modules }, env }: Source): string {
  const pairs = (env.CB_JWTS ?? '').split(',').map((pair) => pair.trim())
  return modules
    .map(({ id }) => {
      const pair = pairs.findLast((each) => each.startsWith(`${id}=`))
      if (pair) return pair
      const advice = 'Set it to id=secret,… as in the file .cb.env that `commit-boost init` writes.'
      throw new CodedError('SECRET_MISSING', `CB_JWTS has no secret for the module "${id}". ${advice}`)
    })
    .join(',')
}
