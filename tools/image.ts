/**
 * Builds enclave images, predicts their measurements, boots them under QEMU, and runs the daemon beside them.
 *
 * @example
 * import { bootImage, buildImage, measureImage } from 'redoubt/image'
 *
 * await buildImage('redoubt.toml', { target: 'tdx', out: 'image', simulator: true })
 * const { workloadId } = await measureImage('image')
 * const { endpoints, close } = await bootImage('image')
 *
 * @module
 */
import { type BuildOptions, type BuiltImage, writeImage } from '../image/build/build.js'
import type { ManifestArgument } from '../runtime/plan/configuration.js'
import { recognise } from './compat/index.js'

export type { WrittenFile } from '../image/build/folder.js'
export { lockInputs } from '../image/build/inputs/choose-lock.js'
export type { Progress } from '../image/build/inputs/download.js'
export type { Lock, Pin } from '../image/build/inputs/lock.js'
export type { KubernetesOptions } from '../image/deploy/kubernetes/deployment.js'
export { type KubernetesObjects, kubernetesObjects } from '../image/deploy/kubernetes/objects.js'
export type { Target } from '../image/init/description.js'
export { type ImageMeasurement, type MeasureOptions, measureImage } from '../image/measure/measure.js'
export { type ParentDaemon, type ParentOptions, startParent } from '../image/parent/daemon.js'
export { type BootedImage, type BootOptions, bootCommand, bootImage } from '../image/qemu/boot.js'
export type { BuildOptions, BuiltImage }

/**
 * Turns a manifest into a bootable image. The same manifest, lock file and release give the same bytes on any machine.
 *
 * @example
 * const { files } = await buildImage('redoubt.toml', { target: 'tdx', out: 'image' })
 */
export async function buildImage(manifest: ManifestArgument, options: BuildOptions): Promise<BuiltImage> {
  return writeImage(await recognise(manifest), options)
}
