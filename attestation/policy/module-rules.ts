import { canonicalJson, type Json, type JsonObject } from '../../base/canonical-json.js'
import { printable } from '../../base/malformed.js'
import { PolicyError } from '../errors.js'
import type { Grants } from '../module-events.js'
import type { VerifiedModule } from '../verified.js'
import { LIST_GRANTS, type ListGrant, type ModuleRule, type Policy, SWITCH_GRANTS } from './policy.js'

/** A target that an operator picks could be any address. */
const OPERATOR_CHOSEN = 'operator-chosen'

function entriesOf(grants: Grants, grant: ListGrant): readonly string[] {
  if (grant === 'listen') return Object.keys(grants.listen)
  return grants[grant].map((entry) => (typeof entry === 'string' ? entry : OPERATOR_CHOSEN))
}

/** `signer.*` stands for every service of that module. */
function matches(pattern: string, entry: string): boolean {
  return pattern.endsWith('.*') ? entry.startsWith(pattern.slice(0, -1)) : pattern === entry
}

/** The signer's `api` does all that these services do. */
function isWithinApi(pattern: string, entry: string): boolean {
  return pattern.replace(/\.(pubkeys|keys|sign|signProxy|generateProxy|record|evidence)$/, '.api') === entry
}

/** The first setting that differs from what is wanted. Tables may have more keys. */
function differingSetting(wanted: Json, found: Json | undefined, path: string): string | undefined {
  if (typeof wanted !== 'object' || wanted === null || Array.isArray(wanted)) {
    const has = found === undefined ? 'nothing' : canonicalJson(found)
    const wants = canonicalJson(wanted)
    return has === wants
      ? undefined
      : `has ${printable(has)} in ${printable(path)}; the policy wants ${printable(wants)}`
  }
  const table = (typeof found === 'object' && found !== null ? found : {}) as JsonObject
  return Object.entries(wanted)
    .map(([key, value]) =>
      differingSetting(value, Object.hasOwn(table, key) ? table[key] : undefined, `${path}.${key}`),
    )
    .find((each) => each !== undefined)
}

function breachOf({ hash, settings, grants }: VerifiedModule, rule: ModuleRule): string | undefined {
  if (rule.hash && !rule.hash.includes(hash)) return `has the hash ${hash}; the policy wants ${rule.hash.join(' or ')}`
  const setting = rule.settings && differingSetting(rule.settings, settings, 'config')
  if (setting) return setting
  for (const grant of LIST_GRANTS) {
    const only = rule.only?.[grant]
    const never = rule.never?.[grant]
    const breach = entriesOf(grants, grant).find(
      (entry) =>
        (only && !only.some((pattern) => matches(pattern, entry))) ||
        never === true ||
        never?.some(
          (pattern) =>
            matches(pattern, entry) ||
            (grant === 'calls' && isWithinApi(pattern, entry)) ||
            (grant === 'connect' && entry === OPERATOR_CHOSEN),
        ),
    )
    if (breach !== undefined) return `has the grant ${grant} = "${breach}", which the policy does not allow it`
  }
  // A program's data folder is a way to keep things too, and a peer's connection is one.
  const never = {
    ...rule.never,
    data: rule.never?.data || rule.never?.store,
    peers: rule.never?.peers || rule.never?.connect === true,
  }
  const granted = SWITCH_GRANTS.find((grant) => never[grant] && grants[grant])
  return granted && `has the grant ${granted}, which the policy does not allow it`
}

export function checkModuleRules(
  modules: readonly VerifiedModule[],
  { modules: rules = {}, otherModules }: Policy,
): void {
  const refuse = (name: string, finding: string): never => {
    throw new PolicyError(
      'MODULE_RULE',
      `The module "${name}" ${finding}. Do not trust this enclave, or change the rule.`,
    )
  }
  for (const [name, { optional }] of Object.entries(rules)) {
    if (!optional && !modules.some((module) => module.name === name))
      refuse(name, 'is missing, and the policy requires it')
  }
  for (const module of modules) {
    const rule = Object.hasOwn(rules, module.name) ? rules[module.name] : otherModules
    const breach = rule === false ? 'is not in the policy, which allows no others' : rule && breachOf(module, rule)
    if (breach) refuse(module.name, breach)
  }
}
