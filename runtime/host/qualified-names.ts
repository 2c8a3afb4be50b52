import type { Grants } from '../../attestation/module-events.js'
import { sortedSet } from '../../base/canonical-json.js'

/** `signer.sign` gives `['signer', 'sign']`. */
export function splitName(qualified: string): [module: string, name: string] {
  const [module = '', ...rest] = qualified.split('.')
  return [module, rest.join('.')]
}

/** The modules that these grants call. */
export function dependenciesOf({ calls }: Pick<Grants, 'calls'>): string[] {
  return sortedSet(calls.map((call) => splitName(call)[0]))
}
