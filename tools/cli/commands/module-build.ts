import { buildModule } from '../../kit/build-module.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

export async function moduleBuild(project: string, flags: OutputFlags & { readonly out?: string }): Promise<void> {
  const built = await buildModule(project, flags)
  for (const warning of built.warnings) process.stderr.write(`Warning: ${warning}\n`)
  print({ ok: true, ...built }, flags, () => [row('Hash', built.hash), row('Folder', built.path)])
}
