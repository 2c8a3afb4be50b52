// Where the build puts things, as seen from the tools' own bundle.
import { dirname, join, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

export const BUILD_FOLDER = dirname(fileURLToPath(import.meta.url))

/** The host and the guest runtime. The runtime's hash covers this folder, and nothing else of the package. */
export const HOST_FOLDER = join(BUILD_FOLDER, 'host')

/** An image's first process. The image's own registers cover it. */
export const INIT_FOLDER = join(BUILD_FOLDER, 'init')

/** Whether `file` is some of the package's own published code. */
export function isBuiltFile(file: string): boolean {
  return file.startsWith(BUILD_FOLDER + sep)
}
