import nacl from 'tweetnacl'
import { connectAttested } from '../../attestation/index.js'
import { pinsSoftware } from '../../attestation/options.js'
import { BOOT_PIN_ADVICE } from '../../attestation/policy/policy.js'
import { fromHex, type Hex, parseHex, sha256, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { isOperatorKey, signMessage } from '../../runtime/provisioning/operator-signature.js'
import {
  AUTHORIZATION_HEADER,
  offerSchema,
  outcomeSchema,
  PROVISION_LIMITS,
  PROVISION_PATH,
  type ProvisionResult,
  statementFor,
} from '../../runtime/provisioning/protocol.js'
import { exchangeOver } from './exchange.js'

/** Anything that signs EIP-191 messages, such as a viem account. */
export type Operator = { signMessage(parameters: { message: string }): Promise<Hex> }

export type ProvisionOptions = Omit<NonNullable<Parameters<typeof connectAttested>[1]>, 'listener' | 'verifier'> & {
  /** One of the manifest's operators: its private key in hex, or a signer. */
  readonly operator: string | Operator
  /** Secrets and parameters by `<module>.<name>`, and the store's key as `store-key`. */
  readonly values: Readonly<Record<string, Uint8Array | string>>
}

/** `ok` is false if a module refused any value. The other values still took effect. */
export type Provisioned = {
  readonly ok: boolean
  readonly workloadId: Hex
  readonly results: readonly ProvisionResult[]
}

/**
 * Verifies an enclave against a pinned workload ID, and only then sends it secrets.
 *
 * @example
 * await provision(url, { workloadId, operator: privateKey, values: { 'da.api-key': 'hunter2' } })
 */
export async function provision(url: string, { operator, values, ...checks }: ProvisionOptions): Promise<Provisioned> {
  checkPinned(checks)
  const signer = toOperator(operator)
  const plain = Object.entries(values).map(([name, value]) => ({ name, bytes: Buffer.from(value) }))
  checkSizes(plain)

  const { socket, attestation } = await connectAttested(url, { ...checks, listener: 'control' })
  try {
    if (!attestation.modulesProven) throw unpinned()
    const exchange = exchangeOver(socket, PROVISION_PATH, 'PROVISION_FAILED')
    const { workloadId } = attestation
    const offer = await exchange(offerSchema)
    const sender = nacl.box.keyPair()
    const boxes = plain.map(({ name, bytes }) => {
      const nonce = nacl.randomBytes(nacl.box.nonceLength)
      const box = nacl.box(bytes, nonce, fromHex(offer.enclaveKey), sender.secretKey)
      return { name, nonce: toHex(nonce), box: Buffer.from(box).toString('base64') }
    })
    const body = JSON.stringify({ senderKey: toHex(sender.publicKey), values: boxes })
    const digest = toHex(sha256(body))
    const signature = await signer.signMessage({ message: statementFor(workloadId, offer, digest) })
    const { results } = await exchange(outcomeSchema, {
      body,
      headers: { [AUTHORIZATION_HEADER]: JSON.stringify({ ...offer, digest, signature }) },
    })
    return { ok: results.every(({ error }) => !error), workloadId, results }
  } finally {
    socket.destroy()
  }
}

export function checkPinned(checks: Pick<ProvisionOptions, 'workloadId' | 'policy'>): void {
  if (!pinsSoftware(checks)) throw unpinned()
}

function unpinned(): CodedError {
  return new CodedError(
    'PROVISION_UNPINNED',
    `The software is not pinned, so any genuine enclave could take these secrets. Give --workload-id (workloadId) or --policy (policy). ${BOOT_PIN_ADVICE}`,
  )
}

export function toOperator(operator: string | Operator): Operator {
  if (typeof operator !== 'string') return operator
  const key = parseHex(operator.trim(), 32)
  if (!key || !isOperatorKey(key)) {
    throw new CodedError('OPERATOR_KEY_INVALID', 'The operator key must be a secp256k1 private key: 64 hex digits.')
  }
  return { signMessage: async ({ message }) => signMessage(message, key) }
}

function checkSizes(values: readonly { bytes: Buffer }[]): void {
  const total = values.reduce((sum, { bytes }) => sum + bytes.length, 0)
  if (values.length === 0) throw new CodedError('REQUEST_INVALID', 'There is nothing to provision.')
  if (total <= PROVISION_LIMITS.valueBytes && values.length <= PROVISION_LIMITS.values) return
  const limit = `${PROVISION_LIMITS.values} values and ${PROVISION_LIMITS.valueBytes} bytes`
  throw new CodedError(
    'REQUEST_INVALID',
    `One request has a limit of ${limit}; this has ${values.length} and ${total}.`,
  )
}
