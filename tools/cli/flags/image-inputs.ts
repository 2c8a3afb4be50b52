import { escapeControls } from '../../../base/escape-controls.js'
import type { InputOptions } from '../../../image/build/inputs/cache.js'
import type { OwnInputs } from '../../../image/build/inputs/choose-lock.js'
import type { Progress } from '../../../image/build/inputs/download.js'

export type InputFlags = Omit<OwnInputs, 'kernelModules'> &
  Pick<InputOptions, 'npmRegistry' | 'cache' | 'offline'> & {
    readonly kernelModule?: string[]
    readonly debianMirror?: string[]
  }

export const inUnits = (bytes: number): string =>
  bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`

/** A terminal gets one line that keeps changing, and a log a line every few seconds. */
function progressPrinter(): (progress: Progress) => void {
  const { isTTY } = process.stderr
  let shown = { name: '', at: 0 }
  return ({ name, bytes, total }) => {
    const isDone = bytes === total
    if (!isDone && name === shown.name && performance.now() - shown.at < (isTTY ? 100 : 5000)) return
    shown = { name, at: performance.now() }
    const text = isDone
      ? `Downloaded ${name}: ${inUnits(bytes)}`
      : `Downloading ${name}: ${inUnits(bytes)}${total ? ` of ${inUnits(total)}` : ''}`
    const line = escapeControls(text)
    process.stderr.write(isTTY ? `\r\x1b[K${line}${isDone ? '\n' : ''}` : `${line}\n`)
  }
}

export function inputOptions(flags: InputFlags): InputOptions & OwnInputs {
  const { kernel, kernelConfig, kernelModule, stub, debianMirror, npmRegistry, cache, offline } = flags
  const onProgress = progressPrinter()
  return {
    kernel,
    kernelConfig,
    kernelModules: kernelModule,
    stub,
    debianMirrors: debianMirror,
    npmRegistry,
    cache,
    offline,
    onProgress,
  }
}
