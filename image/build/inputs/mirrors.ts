// Where packages come from. Whatever the address, only bytes with the pinned hash are used.
import { exec } from 'node:child_process'
import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { promisify } from 'node:util'
import { CodedError } from '../../../base/coded-error.js'

export type MirrorOptions = {
  /** Debian mirrors, tried in order. By default $REDOUBT_DEBIAN_MIRROR, or else those in this machine's apt sources. */
  readonly debianMirrors?: readonly string[] | undefined
  /** By default, the one that npm uses. */
  readonly npmRegistry?: string | undefined
}

const APT = '/etc/apt'
const ARCHIVE = /\/debian(-security)?$/

function checked(url: string, what: string): string {
  if (/^https?:\/\//.test(url) && URL.canParse(url)) return url.replace(/\/+$/, '')
  throw new CodedError('OPTION_INVALID', `The ${what} is "${url}"; it must be an http or https URL.`)
}

async function aptMirrors(): Promise<string[]> {
  const read = (folder: string): Promise<string[]> =>
    readdir(join(APT, folder)).then(
      (names) => names.sort().map((name) => join(APT, folder, name)),
      () => [],
    )
  const files = [join(APT, 'sources.list'), ...(await read('sources.list.d')), ...(await read('mirrors'))]
  const texts = await Promise.all(files.map((file) => readFile(file, 'utf8').catch(() => '')))
  const words = texts.join('\n').replace(/#.*/g, '').split(/\s+/)
  return words.filter((word) => /^https?:\/\/[^/]+\/debian(-security)?\/?$/.test(word))
}

/** The addresses at which `archive` may begin. Most mirrors have both archives side by side. */
export async function debianRoots(archive: string, { debianMirrors }: MirrorOptions): Promise<string[]> {
  const named = debianMirrors ?? process.env.REDOUBT_DEBIAN_MIRROR?.split(/[\s,]+/).filter(Boolean)
  const mirrors = (named?.length ? named : await aptMirrors()).map((url) => checked(url, 'Debian mirror'))
  if (mirrors.length === 0) {
    throw new CodedError(
      'MIRROR_UNKNOWN',
      "This machine's apt sources name no Debian mirror. Name one with --debian-mirror or REDOUBT_DEBIAN_MIRROR, as https://<host>/debian.",
    )
  }
  const exact = mirrors.filter((url) => url.endsWith(`/${archive}`) || !ARCHIVE.test(url))
  return [...new Set([...exact, ...mirrors.map((url) => `${url.replace(ARCHIVE, '')}/${archive}`)])]
}

export async function npmRoot({ npmRegistry = process.env.npm_config_registry }: MirrorOptions): Promise<string> {
  const ask = (): Promise<string> =>
    promisify(exec)('npm config get registry').then(
      ({ stdout }) => stdout.trim(),
      () => {
        throw new CodedError('MIRROR_UNKNOWN', 'npm did not say which registry it uses. Name one with --npm-registry.')
      },
    )
  return checked(npmRegistry ?? (await ask()), 'npm registry')
}
