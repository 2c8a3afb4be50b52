import { scaffoldModule } from '../../kit/scaffold.js'
import { type OutputFlags, print } from '../output/print.js'

export async function moduleNew(folder: string, flags: OutputFlags): Promise<void> {
  const { path, files } = await scaffoldModule(folder)
  print({ ok: true, path, files }, flags, () => [
    `Wrote ${files.join(', ')} in ${folder}.`,
    `Next: cd ${folder} && npm install && npm test`,
  ])
}
