import { resolve } from 'node:path'
import { messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { decodeText } from '../../../base/text.js'
import type { BuiltIns } from './modules.js'
import { MAX_MANIFEST_BYTES, type ManifestSource } from './read.js'

/** A module can open no file, so the host reads those that a built-in's settings name. */
export async function inlineFiles(
  { manifest, folder, files, invalid }: ManifestSource,
  builtIns: BuiltIns,
): Promise<void> {
  const readText = async (path: string): Promise<string> => {
    const file = resolve(folder, path)
    files.push(file)
    return decodeText(await readUserFile(file, 'file', MAX_MANIFEST_BYTES), file)
  }
  for (const [name, entry] of Object.entries(manifest.modules)) {
    try {
      entry.config = (await builtIns.get(entry.use ?? '')?.inline?.(entry.config, readText)) ?? entry.config
    } catch (error) {
      const message = `cannot be used: ${messageOf(error).replace(/\.$/, '')}`
      throw invalid({ path: ['modules', name, 'config'], message })
    }
  }
}
