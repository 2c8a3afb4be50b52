// `image build` of four built-in modules as a command, with its inputs cached.
import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { FOUR, OWN } from '../support/four-modules.js'
import { makeFolder, ROOT, removeFolder } from '../support/scratch.js'
import { median, type Row } from './measure.js'

const ROUNDS = 3
const TARGET = { seconds: 30, megabytes: 70 }

export async function benchImage(): Promise<Row[]> {
  const folder = makeFolder({ 'redoubt.toml': FOUR, 'own.js': OWN })
  const { NITRO_KERNEL } = process.env
  const targets = { tdx: [], azure: [], ...(NITRO_KERNEL && { nitro: ['--kernel', NITRO_KERNEL] }) }
  const rows = Object.entries(targets).flatMap(([target, flags]) => {
    const args = [
      join(ROOT, 'dist/cli.js'),
      'image',
      'build',
      'redoubt.toml',
      '--target',
      target,
      '--out',
      'out',
      '--json',
      ...flags,
    ]
    const build = () => JSON.parse(execFileSync(process.execPath, args, { cwd: folder, stdio: 'pipe' }).toString())
    const megabytes = build().files[0].bytes / 1e6
    const seconds = median(
      Array.from({ length: ROUNDS }, () => {
        const began = performance.now()
        return build() && (performance.now() - began) / 1000
      }),
    )
    return [
      {
        name: `Build an image for ${target}`,
        ours: `${seconds.toFixed(1)} s`,
        baseline: `${TARGET.seconds} s`,
        ratio: seconds / TARGET.seconds,
        target: '< 1',
      },
      {
        name: 'Its UKI or EIF',
        ours: `${megabytes.toFixed(1)} MB`,
        baseline: `${TARGET.megabytes} MB`,
        ratio: megabytes / TARGET.megabytes,
        target: '≤ 1',
      },
    ]
  })
  removeFolder(folder)
  return rows
}
