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
export { type BuildOptions, type BuiltImage, buildImage } from './build/build.js'
export type { WrittenFile } from './build/folder.js'
export { lockInputs } from './build/inputs/choose-lock.js'
export type { Progress } from './build/inputs/download.js'
export type { Lock, Pin } from './build/inputs/lock.js'
export type { KubernetesOptions } from './deploy/kubernetes/deployment.js'
export { type KubernetesObjects, kubernetesObjects } from './deploy/kubernetes/objects.js'
export type { Target } from './init/description.js'
export { type ImageMeasurement, type MeasureOptions, measureImage } from './measure/measure.js'
export { type ParentDaemon, type ParentOptions, startParent } from './parent/daemon.js'
export { type BootedImage, type BootOptions, bootCommand, bootImage } from './qemu/boot.js'
