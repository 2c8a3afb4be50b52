// A server that must pass an attestation policy: its settings, the grants that they need, and the way to it.
import { type ConnectOptions, connectAttested, createVerifier, INTEL_HOSTS, pinsEveryPeer } from 'redoubt/attestation'
import type { Json, JsonObject, Network } from 'redoubt/module'
import * as z from 'zod'
import { messageOf } from '../../../base/coded-error.js'
import { looseHexSchema } from '../../../base/hex-schema.js'
import { type Change, changeKeys, pemFrom, type ReadText } from '../../../runtime/module/setting-files.js'
import { httpUrlSchema } from '../../settings.js'
import type { Dialer } from './dialer.js'
import type { HttpClient } from './http-client.js'

const ATTESTATION_MS = 10_000

type Reach = { readonly network: Pick<Network, 'connect'>; readonly client: HttpClient }

/**
 * A setting that says which enclave a server must be: `workload_ids` or `policy`, and optionally `trust_root`,
 * `listener`, `protocol`, `pccs` and `offline`. It gives the options of `attestedDialer`, and refuses any that pin nothing.
 */
export const serverAttestationSchema = z
  .strictObject({
    workload_ids: z.array(looseHexSchema(32)).min(1).optional(),
    policy: z.unknown().optional(),
    trust_root: z.string().optional(),
    listener: z.string().optional(),
    protocol: z.enum(['post-handshake', 'certificate']).optional(),
    pccs: httpUrlSchema.optional(),
    offline: z.boolean().optional(),
  })
  .transform(({ workload_ids, policy, trust_root, ...rest }, context): ConnectOptions => {
    const options = {
      ...rest,
      workloadId: workload_ids,
      trustRoot: trust_root,
      policy: policy && JSON.stringify(policy),
    }
    const { listener: _, protocol: __, ...checks } = options as ConnectOptions
    try {
      if (pinsEveryPeer(checks)) return options as ConnectOptions
      const advice = 'give workload_ids, or a policy whose every record pins the boot registers'
      context.addIssue({ code: 'custom', message: `is not pinned, so any enclave could pass; ${advice}` })
    } catch (error) {
      context.addIssue({ code: 'custom', message: `cannot be used: ${messageOf(error).replace(/\.$/, '')}` })
    }
    return z.NEVER
  })

/** For a module's hooks: puts the content of that setting's `policy` and `trust_root` in the place of their paths. */
export function readAttestationFiles(readText: ReadText): Change {
  const policy: Change = async (path) => {
    if (typeof path !== 'string') return path
    const text = await readText(path)
    try {
      return JSON.parse(text)
    } catch {
      throw new Error(`The policy ${path} is not JSON.`)
    }
  }
  return (table) => changeKeys(table, { policy, trust_root: pemFrom(readText) })
}

/** For a module's hooks: the URLs that verifying needs grants for, from that setting as the manifest has it. */
export function collateralUrls({ offline, pccs, trust_root }: JsonObject): readonly Json[] {
  if (offline === true) return []
  return pccs === undefined ? (trust_root === undefined ? INTEL_HOSTS : []) : [pccs]
}

/** Connections to a server that is attested before a request is written to any of them. `client` fetches the collateral. */
export function attestedDialer(
  url: URL,
  { listener, protocol, ...checks }: ConnectOptions,
  { network, client }: Reach,
): Dialer {
  const fetch = async (address: string): Promise<Response> => {
    const { status, headers, body } = await client.send(address, { timeoutMs: ATTESTATION_MS })
    return new Response(body, { status, headers: headers as Record<string, string> })
  }
  const verifier = createVerifier({ ...checks, fetch })
  const options = { listener, protocol, verifier, connect: network.connect, timeoutMs: ATTESTATION_MS }
  return async () => (await connectAttested(url.origin, options)).socket
}
