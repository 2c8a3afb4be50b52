import { fromMevBoost, type MevBoostFlags } from '../../compat/index.js'
import { type ServeFlags, type SidecarFlags, serveSidecar } from '../foreground/serve.js'

export function pbs(mevBoost: MevBoostFlags, flags: ServeFlags & SidecarFlags): Promise<void> {
  const json = /^(1|t|true)$/i.test(String(mevBoost.json))
  return serveSidecar(fromMevBoost(mevBoost, { operators: flags.operator, control: flags.control }), { ...flags, json })
}
