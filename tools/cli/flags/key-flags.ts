import { existsSync } from 'node:fs'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { type KeyFormat, readValidatorKeys } from '../../../modules/signer/key-files/layouts.js'
import { readProxyStore } from '../../../modules/signer/key-files/proxy-store.js'
import { type KeySource, type ProxySource, packKeys } from '../../../modules/signer/keys/key-pack.js'
import { PROVISION_LIMITS } from '../../../runtime/provisioning/protocol.js'
import { secretText } from '../../../runtime/provisioning/secret-text.js'
import { readJsonObject } from './json-file.js'

export type KeyFlags = {
  readonly keystore?: string[]
  readonly passwordFile?: string[]
  readonly keysFormat?: string
  readonly keysPath?: string
  readonly secretsPath?: string
  readonly plainKeys?: string
  readonly proxyDir?: string
  readonly proxyKeysPath?: string
  readonly proxySecretsPath?: string
}

const usage = (message: string): CodedError => new CodedError('USAGE', message)

/** The signer's `keystores` secret, holding all that the flags name. Undefined if they name nothing. */
export async function readKeyFlags(flags: KeyFlags): Promise<string | undefined> {
  const keystores = [
    ...(await readListed(flags)),
    ...(await readClient(flags)),
    ...(flags.plainKeys === undefined ? [] : await readValidatorKeys({ keyPath: flags.plainKeys })),
  ]
  const proxies = await readProxies(flags)
  if (keystores.length === 0 && proxies !== undefined) {
    throw usage("Give the validator keys with the proxy store: each provisioning replaces the signer's imported keys.")
  }
  const isNamed = keystores.length > 0 || flags.plainKeys !== undefined
  return isNamed ? packKeys({ keystores, proxies: proxies ?? [] }) : undefined
}

async function readListed({ keystore: files = [], passwordFile = [] }: KeyFlags): Promise<KeySource[]> {
  if (passwordFile.length !== files.length && (files.length === 0 || passwordFile.length !== 1)) {
    throw usage(
      `Give --keystore with one --password-file for all, or one for each (keystores: ${files.length}, passwords: ${passwordFile.length}).`,
    )
  }
  const passwords: string[] = []
  for (const path of passwordFile) {
    passwords.push(secretText(await readUserFile(path, 'password file', PROVISION_LIMITS.valueBytes), path))
  }
  const sources: KeySource[] = []
  for (const [at, file] of files.entries()) {
    sources.push({
      file,
      keystore: await readJsonObject(file, 'keystore'),
      password: passwords[at] ?? passwords[0] ?? '',
    })
  }
  return sources
}

async function readClient({ keysFormat, keysPath, secretsPath }: KeyFlags): Promise<KeySource[]> {
  if ((keysFormat ?? keysPath ?? secretsPath) === undefined) return []
  if (!keysFormat || !keysPath || !secretsPath)
    throw usage('--keys-format, --keys-path and --secrets-path go together.')
  return readValidatorKeys({ format: keysFormat.toLowerCase() as KeyFormat, keysPath, secretsPath })
}

async function readProxies(flags: KeyFlags): Promise<ProxySource[] | undefined> {
  const { proxyDir, proxyKeysPath: keysPath, proxySecretsPath: secretsPath } = flags
  const folder = proxyDir ?? keysPath ?? secretsPath
  if (folder === undefined) return undefined
  if (!existsSync(folder)) throw new CodedError('FILE_UNREADABLE', `The proxy store ${folder} does not exist.`)
  if (proxyDir && !keysPath && !secretsPath) return readProxyStore({ proxyDir })
  if (!proxyDir && keysPath && secretsPath) return readProxyStore({ keysPath, secretsPath })
  throw usage('Give either --proxy-dir, or --proxy-keys-path with --proxy-secrets-path.')
}
