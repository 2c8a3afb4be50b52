import { VERSION } from '../../../runtime/host/version.js'
import { examineMachine } from '../../kit/doctor.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print } from '../output/print.js'

export async function doctor(flags: OutputFlags): Promise<void> {
  const findings = await examineMachine()
  const system = `${process.platform} ${process.arch}`
  print({ ok: true, version: VERSION, node: process.version, system, findings }, flags, () => [
    `Redoubt ${VERSION}, with Node ${process.version} on ${system}`,
    ...findings.flatMap(({ name, found, follows }) => [row(name, found), row('', follows)]),
  ])
}
