// Commit-Boost's two forms of proxy store.
import { existsSync } from 'node:fs'
import { basename, join, relative } from 'node:path'
import { looseHexSchema } from 'redoubt/ethereum'
import * as z from 'zod'
import type { Scheme } from '../bus/messages.js'
import type { ProxySource } from '../keys/key-pack.js'
import { invalidFile, isFolder, listFolder, readJson, readKeystore, readText } from './disk.js'

type Encrypted = { readonly keysPath: string; readonly secretsPath: string }
/** Plain files, or ERC-2335 keystores with their passwords in a parallel tree. */
export type ProxyFiles = { readonly proxyDir: string } | Encrypted

type Found = { readonly module: string; readonly scheme: Scheme; readonly file: string }

const PROXY_NAME = /^(0x)?([0-9a-f]{96}|[0-9a-f]{40})$/i
const publicKey = looseHexSchema(48)
const blsSignature = looseHexSchema(96)
const plainFile = z.object({
  secret: looseHexSchema(32),
  delegation: z.object({ message: z.object({ delegator: publicKey }), signature: blsSignature }),
})

/** A store that does not exist is empty: Commit-Boost's configuration names it before the first proxy is made. */
export async function readProxyStore(files: ProxyFiles): Promise<ProxySource[]> {
  if (!existsSync('proxyDir' in files ? files.proxyDir : files.keysPath)) return []
  return 'proxyDir' in files ? readPlain(files.proxyDir) : readEncrypted(files)
}

/** Every `<module>/<scheme>/<file>` under a folder. */
async function* filesOfModules(folder: string): AsyncIterable<Found> {
  for (const module of await listFolder(folder, 'proxy store')) {
    for (const scheme of ['bls', 'ecdsa'] as const) {
      if (!isFolder(join(module, scheme))) continue
      for (const file of await listFolder(join(module, scheme), 'proxy store')) {
        yield { module: basename(module), scheme, file }
      }
    }
  }
}

async function readPlain(folder: string): Promise<ProxySource[]> {
  const proxies: ProxySource[] = []
  for await (const { module, scheme, file } of filesOfModules(folder)) {
    if (!PROXY_NAME.test(basename(file))) continue
    const { data, error } = plainFile.safeParse(await readJson(file, 'proxy key'))
    if (!data) throw invalidFile(file, `is not a proxy key: ${error.issues[0]?.path.join('.')} is missing or wrong`)
    const { message, signature } = data.delegation
    proxies.push({ module, scheme, delegator: message.delegator, signature, key: { file, secret: data.secret } })
  }
  return proxies
}

async function readEncrypted({ keysPath, secretsPath }: Encrypted): Promise<ProxySource[]> {
  const proxies: ProxySource[] = []
  for (const folder of await listFolder(keysPath, 'proxy store')) {
    const { data: delegator } = publicKey.safeParse(basename(folder))
    if (!delegator || !isFolder(folder)) continue
    for await (const { module, scheme, file } of filesOfModules(folder)) {
      if (!file.endsWith('.json') || !PROXY_NAME.test(basename(file, '.json'))) continue
      const stem = file.slice(0, -'.json'.length)
      const { data: signature } = blsSignature.safeParse((await readText(`${stem}.sig`, 'delegation')).trim())
      if (!signature) throw invalidFile(`${stem}.sig`, 'is not a signature of 96 bytes in hex')
      const keystore = await readKeystore(file)
      const password = await readText(join(secretsPath, relative(keysPath, stem)), 'password file')
      proxies.push({ module, scheme, delegator, signature, key: { file, keystore, password } })
    }
  }
  return proxies
}
