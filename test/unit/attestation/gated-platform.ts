import type { Platform } from '../../../attestation/index.js'

/** Wraps a platform so that the test decides when each quote is done. */
export function gated(inner: Platform) {
  const started: Buffer[] = []
  const waiting: (() => void)[] = []
  let open = false
  const platform: Platform = {
    ...inner,
    async quote(reportData) {
      started.push(Buffer.from(reportData))
      if (!open) await new Promise<void>((resolve) => waiting.push(resolve))
      return inner.quote(reportData)
    },
  }
  return {
    platform,
    /** The report data of every quote that the platform has been asked for. */
    started,
    setOpen(value: boolean): void {
      open = value
      if (open) for (const release of waiting.splice(0)) release()
    },
  }
}
