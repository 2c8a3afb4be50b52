import type { BuildOptions } from '../../../image/build/build.js'
import { buildImage } from '../../image.js'
import { type InputFlags, inputOptions, inUnits } from '../flags/image-inputs.js'
import type { SidecarFlags } from '../foreground/serve.js'
import { row } from '../output/describe.js'
import { notify, type OutputFlags, print } from '../output/print.js'
import { manifestFrom } from './run.js'

type Flags = OutputFlags & InputFlags & SidecarFlags & Pick<BuildOptions, 'target' | 'out' | 'simulator' | 'lock'>

export async function imageBuild(file: string, flags: Flags): Promise<void> {
  const { target, out, simulator, lock } = flags
  const built = await buildImage(await manifestFrom(file, flags), {
    ...inputOptions(flags),
    target,
    out,
    simulator,
    lock,
  })
  for (const warning of built.warnings) notify(warning)
  print({ ok: true, ...built }, flags, () => [
    built.simulated
      ? `Built an image for ${target}, with the SIMULATOR: no hardware protects it.`
      : `Built an image for ${target}.`,
    row('Kernel', built.kernel),
    ...built.files.map(({ name, bytes, sha256 }) => `${name.padEnd(17)} ${inUnits(bytes).padStart(9)}  ${sha256}`),
    `Next: redoubt image measure ${out}`,
  ])
}
