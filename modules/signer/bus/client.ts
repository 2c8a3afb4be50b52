// It imports no schema, so that a module which only calls the signer stays small.
import type { Bus, CallOptions, ClientOf } from 'redoubt/module'
import { SERVICES } from '../names.js'
import type { signerContract } from './schemas.js'

/** One method for each of the signer's services. */
export type SignerClient = ClientOf<typeof signerContract>

/**
 * The services of the signer that the manifest names `module`. Each needs its own entry in `calls`. Unlike
 * `clientOf(signerContract, …)`, it does not check the replies.
 *
 * @example
 * const signer = signerClient(context.bus)
 * const { message } = await signer.generateProxy({ pubkey, scheme: 'ecdsa' })
 * const { signature } = await signer.signProxy({ proxy: message.proxy, objectRoot, nonce: 1n })
 */
export function signerClient(bus: Bus, module = 'signer'): SignerClient {
  const method = (service: string) => (request?: unknown, options?: CallOptions) =>
    bus.call(`${module}.${service}`, request, options)
  return Object.fromEntries(SERVICES.map((service) => [service, method(service)])) as SignerClient
}
