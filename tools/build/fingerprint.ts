import { readFile } from 'node:fs/promises'
import { hashFiles, readFolder } from '../../runtime/host/measurement/files.js'

const FOLDERS = ['base', 'attestation', 'runtime', 'ethereum', 'modules', 'image', 'tools']
const FILES = ['package.json', 'package-lock.json', 'tsconfig.json']

/** A hash of all that a build is made from. The lock file stands for the libraries. */
export async function fingerprint(): Promise<string> {
  const inputs = new Map<string, Uint8Array>()
  for (const file of FILES) inputs.set(file, await readFile(file))
  for (const folder of FOLDERS) {
    for (const [path, bytes] of await readFolder(folder)) inputs.set(`${folder}/${path}`, bytes)
  }
  return hashFiles(inputs)
}
