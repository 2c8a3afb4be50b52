// Who may have what signed. Every route and service asks here.
import { CodedError, type Hex } from 'redoubt/module'
import { type Settings, signingIdOf } from '../settings.js'

/** A bus caller or a client of the Signer API, with its grant. No two have one name. */
export type Principal = {
  readonly name: string
  readonly signingId: Hex | undefined
  readonly keys: 'all' | 'generated' | ReadonlySet<Hex>
  readonly proxyOnly: boolean
  readonly risingNonce: boolean
  readonly legacyRoute: boolean
}

/** A validator key, whether or not the signer holds it. */
export type Delegator = { readonly id: Hex; readonly isGenerated: boolean }

function principalOf(name: string, grant: Partial<Settings['clients'][string]>): Principal {
  return {
    name,
    signingId: grant.signing_id,
    keys: Array.isArray(grant.keys) ? new Set(grant.keys) : (grant.keys ?? 'all'),
    proxyOnly: grant.proxy_only ?? false,
    risingNonce: grant.rising_nonce ?? false,
    legacyRoute: grant.legacy_route ?? false,
  }
}

export function callerOf(settings: Settings, name: string): Principal {
  const grant = Object.hasOwn(settings.callers, name) ? settings.callers[name] : {}
  return principalOf(name, { ...grant, signing_id: signingIdOf(settings, name) })
}

export function clientsOf({ clients }: Settings): Map<string, Principal> {
  return new Map(Object.entries(clients).map(([name, grant]) => [name, principalOf(name, grant)]))
}

export function mayUse({ keys }: Pick<Principal, 'keys'>, { id, isGenerated }: Delegator): boolean {
  return keys === 'all' || (keys === 'generated' ? isGenerated : keys.has(id))
}

/** For the key itself and for its proxies. */
export function checkKey(principal: Principal, delegator: Delegator): void {
  if (mayUse(principal, delegator)) return
  throw new CodedError(
    'KEY_NOT_GRANTED',
    `${principal.name} may not use the key ${delegator.id} or its proxies. Add it to that module's keys in the signer's settings.`,
  )
}

/** For a validator key's signature over a root of the principal's choice. */
export function checkDirectUse({ name, proxyOnly }: Principal): void {
  if (!proxyOnly) return
  throw new CodedError('KEY_NOT_GRANTED', `${name} has proxy_only. Generate a proxy key, and sign with that.`)
}

export function checkLegacyRoute({ name, legacyRoute }: Principal): void {
  if (legacyRoute) return
  throw new CodedError('ROUTE_NOT_GRANTED', `${name} lacks legacy_route. Use a route that has a signing ID.`)
}

export function requireSigningId({ name, signingId }: Principal): Hex {
  if (signingId) return signingId
  throw new CodedError('ROUTE_NOT_GRANTED', `${name} has only the older route. Give it a signing_id in the settings.`)
}

export function checkNonce({ name }: Principal, nonce: bigint, last: bigint | undefined): void {
  if (last === undefined || nonce > last) return
  throw new CodedError('NONCE_NOT_RISING', `The nonce is ${nonce}, but ${name} has used ${last}. Send a higher one.`)
}
