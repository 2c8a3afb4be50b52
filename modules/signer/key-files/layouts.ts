// Where each validator client keeps its keystores and their passwords.
import { existsSync } from 'node:fs'
import { basename, extname, join } from 'node:path'
import { looseHexSchema } from 'redoubt/ethereum'
import { CodedError, fieldOf } from 'redoubt/module'
import type { KeySource } from '../keys/key-pack.js'
import { invalidFile, isFolder, isKeystore, listFolder, readJson, readKeystore, readText } from './disk.js'

export const KEY_FORMATS = ['lighthouse', 'teku', 'lodestar', 'prysm', 'nimbus'] as const
export type KeyFormat = (typeof KEY_FORMATS)[number]

type Paths = {
  readonly keysPath: string
  readonly secretsPath: string
  /** As in Commit-Boost, a keystore that cannot be read or opened is reported and left out, while any other opens. */
  readonly lenient?: boolean
}
/** A client's files, or a JSON list of secret keys in hex. */
export type KeyFiles = (Paths & { readonly format: KeyFormat }) | { readonly keyPath: string }

type Layout = { readonly expected: string; read(paths: Paths): Promise<KeySource[]> }

const PRYSM_WALLET = 'all-accounts.keystore.json'
/** JSON that lies beside keystores. A slashing history can be too large to open only to find that out. */
const STRAY = /^deposit[-_]data|slashing|interchange/i
const publicKey = looseHexSchema(48)

const LAYOUTS: Readonly<Record<KeyFormat, Layout>> = {
  lighthouse: {
    expected: '<public key>/voting-keystore.json',
    read: (paths) => readFolderPerKey(paths, 'voting-keystore.json'),
  },
  nimbus: { expected: '<public key>/keystore.json', read: (paths) => readFolderPerKey(paths, 'keystore.json') },
  teku: { expected: '<name>.json', read: (paths) => readFilePerKey(paths, (name) => `${name}.txt`) },
  lodestar: {
    expected: '<name>.json',
    read: (paths) =>
      readFilePerKey(paths, (name, keystore) => publicKey.safeParse(fieldOf(keystore, 'pubkey')).data ?? name),
  },
  prysm: { expected: PRYSM_WALLET, read: readWallet },
}

export async function readValidatorKeys(files: KeyFiles): Promise<KeySource[]> {
  if ('keyPath' in files) return readPlainKeys(files.keyPath)
  const { format, keysPath } = files
  if (!KEY_FORMATS.includes(format)) {
    throw new CodedError('OPTION_INVALID', `The format is "${format}"; it must be one of ${KEY_FORMATS.join(', ')}.`)
  }
  const sources = await LAYOUTS[format].read(files)
  if (sources.length > 0) return sources
  throw invalidFile(keysPath, `holds no keystore; ${format} has ${LAYOUTS[format].expected}. Check the path and format`)
}

async function leniently({ lenient }: Paths, read: () => Promise<KeySource | undefined>): Promise<KeySource[]> {
  try {
    const source = await read()
    return source ? [{ ...source, ...(lenient && { optional: true }) }] : []
  } catch (error) {
    if (lenient && error instanceof CodedError) return [{ unread: error.message }]
    throw error
  }
}

async function readFolderPerKey(paths: Paths, name: string): Promise<KeySource[]> {
  const { keysPath, secretsPath } = paths
  const sources: KeySource[] = []
  for (const folder of await listFolder(keysPath, 'keys folder')) {
    const file = join(folder, name)
    if (!isFolder(folder) || !(publicKey.safeParse(basename(folder)).success || existsSync(file))) continue
    const read = async (): Promise<KeySource> => {
      const keystore = await readKeystore(file)
      const pubkey = publicKey.safeParse(basename(folder)).data ?? publicKey.safeParse(fieldOf(keystore, 'pubkey')).data
      const asSpelt = join(secretsPath, basename(folder))
      const passwordFile = existsSync(asSpelt) || !pubkey ? asSpelt : join(secretsPath, pubkey)
      return { file, keystore, password: await readText(passwordFile, 'password file') }
    }
    sources.push(...(await leniently(paths, read)))
  }
  return sources
}

/** `secretsPath` is a folder with a file for each keystore, or one file for all. */
async function readFilePerKey(
  paths: Paths,
  passwordName: (name: string, keystore: unknown) => string,
): Promise<KeySource[]> {
  const { keysPath, secretsPath } = paths
  const files = await listFolder(keysPath, 'keys folder')
  const shared = isFolder(secretsPath) ? undefined : await readText(secretsPath, 'password file')
  const sources: KeySource[] = []
  for (const file of files) {
    const name = basename(file, extname(file))
    if (extname(file).toLowerCase() !== '.json' || STRAY.test(name) || isFolder(file)) continue
    const read = async (): Promise<KeySource | undefined> => {
      const isNamedAsOne = publicKey.safeParse(name).success || name.startsWith('keystore')
      const keystore = await (isNamedAsOne ? readKeystore(file) : readJson(file, 'keystore'))
      if (!isKeystore(keystore)) return undefined
      const password = shared ?? (await readText(join(secretsPath, passwordName(name, keystore)), 'password file'))
      return { file, keystore, password, ...(shared !== undefined && { optional: true }) }
    }
    sources.push(...(await leniently(paths, read)))
  }
  return sources
}

/** `keysPath` is the wallet's file, or a folder above it. */
async function readWallet({ keysPath, secretsPath }: Paths): Promise<KeySource[]> {
  const file = isFolder(keysPath)
    ? ['direct/accounts', 'accounts', '.'].map((folder) => join(keysPath, folder, PRYSM_WALLET)).find(existsSync)
    : keysPath
  if (file === undefined) return []
  const keystore = await readKeystore(file)
  return [{ file, keystore, password: await readText(secretsPath, 'password file'), wallet: true }]
}

async function readPlainKeys(path: string): Promise<KeySource[]> {
  const list = await readJson(path, 'key list')
  if (!Array.isArray(list)) throw invalidFile(path, 'must be a JSON list of secret keys in hex')
  const secretKey = looseHexSchema(32)
  return list.map((entry: unknown, at) => {
    const file = `Entry ${at + 1} of ${path}`
    const { data: secret } = secretKey.safeParse(entry)
    if (!secret) throw invalidFile(file, 'is not 32 bytes in hex')
    return { file, secret }
  })
}
