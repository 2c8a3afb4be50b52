import type { OperatorChosen } from '../../attestation/module-events.js'
import type { Json, JsonObject } from '../../base/canonical-json.js'
import type { Path } from '../../base/schema-problems.js'

/** A table whose only key is `secret` or `parameter` stands for a value that an operator sends later. */
function isReference(value: Json): value is OperatorChosen {
  if (typeof value !== 'object' || value === null) return false
  const [only, ...others] = Object.entries(value)
  return others.length === 0 && (only?.[0] === 'secret' || only?.[0] === 'parameter') && typeof only[1] === 'string'
}

export function nameOf(reference: OperatorChosen): string {
  return 'secret' in reference ? reference.secret : reference.parameter
}

/** `settings` with each reference replaced by what `replace` gives for it. */
export function mapReferences(
  settings: JsonObject,
  replace: (reference: OperatorChosen, path: Path) => Json,
): JsonObject {
  const visit = (value: Json, path: Path): Json => {
    if (path.length > 0 && isReference(value)) return replace(value, path)
    if (Array.isArray(value)) return value.map((member, index) => visit(member, [...path, index]))
    if (typeof value !== 'object' || value === null) return value
    return Object.fromEntries(Object.entries(value).map(([key, member]) => [key, visit(member, [...path, key])]))
  }
  return visit(settings, []) as JsonObject
}

export function findReferences(settings: JsonObject): { reference: OperatorChosen; path: Path }[] {
  const found: { reference: OperatorChosen; path: Path }[] = []
  mapReferences(settings, (reference, path) => found.push({ reference, path }))
  return found
}
