// The names by which others reach the signer.

/**
 * The secret through which keystores arrive.
 *
 * @deprecated Use `SECRETS.keystores`.
 */
export const KEYSTORES_SECRET = 'keystores'

/** The signer's secrets. Which of them it is granted follows from its settings. */
export const SECRETS = {
  keystores: 'keystores',
  jwts: 'jwts',
  adminJwt: 'admin-jwt',
  tlsCert: 'tls-cert',
  tlsKey: 'tls-key',
} as const

/** The names of the services in `signerContract`. */
export const SERVICES = [
  'pubkeys',
  'keys',
  'sign',
  'signProxy',
  'generateProxy',
  'signBid',
  'record',
  'evidence',
  'api',
  'signDelegation',
  'signRegistration',
  'signReceiver',
] as const
