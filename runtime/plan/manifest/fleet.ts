// The manifest's [fleet] table, as it is measured.

import { readPolicy } from '../../../attestation/policy/read.js'
import { sortedSet } from '../../../base/canonical-json.js'
import { nearest } from '../../../base/nearest.js'
import type { FleetSettings } from '../../host/plan.js'
import { splitName } from '../../host/qualified-names.js'
import type { ProtectedKeys } from '../../module/index.js'
import { moduleInputNames } from '../../provisioning/input-names.js'
import { clientRules } from './grants.js'
import type { ManifestSource } from './read.js'
import type { ResolvedModule } from './resolved-module.js'

export function resolveFleet(source: ManifestSource, modules: readonly ResolvedModule[]): FleetSettings | undefined {
  const { fleet } = source.manifest
  const refuse = (path: (string | number)[], message: string): never => {
    throw source.invalid({ path, message })
  }
  for (const { name, grants } of modules.filter(({ grants }) => grants.peers)) {
    if (grants.program) refuse(['modules', name, 'peers'], 'is not for a program')
    if (!fleet) refuse(['modules', name], 'talks to peers, by its grant or its settings, which needs a [fleet] table')
  }
  if (!fleet) return undefined

  const operators = new Set(source.manifest.operators).size
  const { approvals = operators > 0 && Math.floor(operators / 2) + 1 } = fleet
  if (approvals && approvals > operators)
    refuse(['fleet', 'approvals'], `is ${approvals}, but the number of operators is ${operators}`)
  if (fleet.policy !== undefined && readPolicy(JSON.stringify(fleet.policy)).allowDebug)
    refuse(['fleet', 'policy'], "allows debug enclaves, whose owners could read the fleet's keys")

  const protectedKeys: Record<string, ProtectedKeys> = {}
  for (const { name, description } of modules) {
    if (description?.protectedKeys) protectedKeys[name] = description.protectedKeys
  }
  const names = moduleInputNames({ modules })
  for (const [at, shared] of fleet.share.entries()) {
    const [module, input] = splitName(shared)
    if (!names.includes(shared)) {
      const hint = names.length > 0 ? `; the nearest is "${nearest(shared, names)}"` : ''
      refuse(['fleet', 'share', at], `is "${shared}", which is no module's secret or parameter${hint}`)
    }
    if (protectedKeys[module]?.secrets?.includes(input))
      refuse(
        ['fleet', 'share', at],
        `is "${shared}", whose keys are under slashing protection. Two enclaves must not hold them: use redoubt fleet move`,
      )
  }
  return {
    address: fleet.listen,
    peers: sortedSet(fleet.peers),
    share: sortedSet(fleet.share),
    approvals,
    upgradeFrom: sortedSet(fleet.upgrade_from),
    rules: clientRules(fleet),
    protectedKeys,
  }
}
