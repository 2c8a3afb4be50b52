import { onTestFinished } from 'vitest'
import { makeFolder, removeFolder } from './scratch.js'

export { makeFolder, ROOT, removeFolder } from './scratch.js'

/** A scratch folder that is removed when the test ends. */
export function folderWith(files = {}) {
  const folder = makeFolder(files)
  onTestFinished(() => removeFolder(folder))
  return folder
}
