import { once } from 'node:events'
import { CodedError } from '../../../base/coded-error.js'
import { type Image, readImage } from '../../../image/build/read-image.js'
import { listenersOf } from '../../../image/init/description.js'
import { grantedTargets, type ParentOptions, startParent } from '../../../image/parent/daemon.js'
import { assignments } from '../flags/flag-values.js'
import { untilSignal } from '../foreground/signals.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

type Flags = OutputFlags &
  Omit<ParentOptions, 'publish' | 'log'> & { readonly image?: string; readonly publish?: string[] }

async function readOwn(path: string): Promise<Image['own']> {
  const { file, own } = await readImage(path)
  if (!own) throw new CodedError('IMAGE_INVALID', `${file} was not built by Redoubt, so it names no grants.`)
  return own
}

export async function parent(flags: Flags): Promise<void> {
  const own = flags.image === undefined ? undefined : await readOwn(flags.image)
  const publish = Object.fromEntries(assignments('--publish', '<listener>=<host>:<port>', flags.publish))
  const listeners = own && [...listenersOf(own.workload).keys()]
  const unknown = Object.keys(publish).find((name) => listeners && !listeners.includes(name))
  if (unknown !== undefined)
    throw new CodedError('USAGE', `The image has no listener "${unknown}". It has: ${listeners?.join(', ')}.`)
  if (own?.description.settings.store === 'parent' && flags.state === undefined) {
    throw new CodedError('USAGE', 'This image keeps its store with the parent. Name a folder with --state.')
  }
  const allow = [...new Set([...(flags.allow ?? []), ...(own ? grantedTargets(own.workload) : [])])]

  const signal = untilSignal()
  const address = flags.listen ?? (own && `vsock:${own.description.settings.parent_port}`)
  const { listen, endpoints, close } = await startParent({ ...flags, listen: address, allow, publish })
  print({ event: 'ready', listen, allow, endpoints }, flags, () => [
    `Ready for an enclave on ${listen}.`,
    row('Allowed', allow.join(', ') || 'no outbound connections'),
    ...Object.entries(endpoints).map(([name, url]) => row(name, url)),
  ])
  if (!signal.aborted) await once(signal, 'abort')
  await close()
}
