// Where each platform keeps the module log.
import { sha256 } from '../../base/bytes.js'
import { printable } from '../../base/malformed.js'
import type { Workload } from '../module-events.js'
import { parseModuleLog } from '../module-log.js'
import { type Replay, replayEvents } from './events.js'

const MODULE_LOG_PLACES = {
  tdx: { register: 'rtmr3', bank: 'sha384' },
  nitro: { register: 'pcr16', bank: 'sha384' },
  'azure-tdx': { register: 'pcr15', bank: 'sha256' },
} as const

export type LogPlatform = keyof typeof MODULE_LOG_PLACES

export type ModuleReplay = Replay & { readonly workload: Workload }

export function readModuleLog(input: string | Uint8Array, platform: LogPlatform): ModuleReplay {
  const { register, bank } = MODULE_LOG_PLACES[platform]
  const { workload, log } = parseModuleLog(input)
  const described = [
    { label: 'the runtime', content: workload.runtime },
    { label: 'the manifest', content: workload.manifest },
    ...workload.modules.map((content) => ({ label: `the module "${printable(content.name)}"`, content })),
  ]
  const closing = { label: 'the closing event', content: { type: 'end', modules: workload.modules.length } }
  const events = log.digests.map((digest, index) => ({
    register,
    digest: bank === 'sha256' ? sha256(digest) : digest,
    ...(described[index] ?? closing),
  }))
  return { ...replayEvents('redoubt', events, bank), workload }
}
