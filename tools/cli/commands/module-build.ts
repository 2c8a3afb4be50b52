import { buildModule } from '../../kit/build-module.js'
import { row } from '../output/describe.js'
import { notify, type OutputFlags, print } from '../output/print.js'

export async function moduleBuild(project: string, flags: OutputFlags & { readonly out?: string }): Promise<void> {
  const built = await buildModule(project, flags)
  for (const warning of built.warnings) notify(`Warning: ${warning}`)
  print({ ok: true, ...built }, flags, () => [row('Hash', built.hash), row('Folder', built.path)])
}
