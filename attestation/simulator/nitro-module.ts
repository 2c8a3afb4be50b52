// A Nitro Secure Module in software. It answers the CBOR requests that the host sends to the real one.
import { randomBytes } from 'node:crypto'
import { encode } from 'cborg'
import * as z from 'zod'
import { sha384 } from '../../base/bytes.js'
import { Malformed, parseShape } from '../../base/malformed.js'
import { MODULE_LOG_PCR, type Payload, PCR_COUNT, signDocument } from '../nitro/document.js'
import { readMessage } from '../platform/nsm-requests.js'
import { REGISTER_BYTES, replay } from '../register.js'
import { SIMULATOR_ORGANIZATION } from '../tdx/root.js'
import { type CertificateRequest, type Identity, issueCertificate } from '../x509/issue.js'
import { rootIn } from './root.js'
import { DAY, HOUR, type TdxSimulatorOptions } from './scenario.js'

/** What is special about a simulated enclave. By default it is healthy. */
export type NitroSimulatorOptions = Pick<TdxSimulatorOptions, 'rootFile'> & {
  /** As under `nitro-cli run-enclave --debug-mode`: PCR0 to PCR2 are zero. */
  readonly debug?: boolean
  /** That of the image which carries the simulator. PCR0 to PCR2 then follow from it. */
  readonly commandLine?: string
  /** Signs with a certificate that has expired. */
  readonly expired?: boolean
  /** How the payload is written. The default is `indefinite`, as AWS has done since December 2025. */
  readonly map?: 'definite' | 'indefinite'
  /** How long each document takes. */
  readonly quoteDelayMs?: number
}

export type SoftwareNsm = { readonly root: Identity; answer(request: Uint8Array): Uint8Array }

const LEAF_LIFE = 3 * HOUR
/** Lets a verifier whose clock is a little behind accept a new leaf. */
const LEAF_BACKDATING = 60_000
const INSTANCE_PCR = 4

const bytes = z.instanceof(Uint8Array)
const field = bytes.nullish().transform((value) => value ?? null)
const pcrRequest = z.object({ index: z.int(), data: bytes.optional() })
const attestationRequest = z.object({ public_key: field, user_data: field, nonce: field })

/** PCR0 to PCR2. They are the same on every machine, so that workload IDs can be predicted. */
export function imagePcrs({ debug, commandLine = '' }: NitroSimulatorOptions): Buffer[] {
  return ['image', 'kernel', 'application'].map((part) =>
    replay(debug ? [] : [sha384(`redoubt/simulator/nitro/${part}`, commandLine)]),
  )
}

function issue(role: string, request: Partial<CertificateRequest>): Identity {
  return issueCertificate({
    commonName: `Simulated Nitro ${role}`,
    organization: SIMULATOR_ORGANIZATION,
    curve: 'P-384',
    from: Date.UTC(2020, 0),
    until: Date.now() + 3650 * DAY,
    ...request,
  })
}

/** AWS's chain, in the same roles. The leaf is replaced every hour, so a new document has two hours left or more. */
function createChain({ expired, rootFile }: NitroSimulatorOptions): {
  root: Identity
  cabundle: Buffer[]
  leaf(): Identity
} {
  const root = rootIn(rootFile, () => issue('Root', { caDepth: 3 }))
  const region = issue('Region', { issuer: root, caDepth: 2 })
  const zone = issue('Zone', { issuer: region, caDepth: 1 })
  const instance = issue('Instance', { issuer: zone, caDepth: 0 })
  let current: { identity: Identity; issuedAt: number } | undefined
  return {
    root,
    cabundle: [root, region, zone, instance].map(({ der }) => der),
    leaf() {
      const now = Date.now()
      if (!current || now < current.issuedAt || now > current.issuedAt + HOUR) {
        const start = expired ? now - DAY : now
        const identity = issue('Enclave', { issuer: instance, from: start - LEAF_BACKDATING, until: start + LEAF_LIFE })
        current = { identity, issuedAt: now }
      }
      return current.identity
    },
  }
}

function encodePayload(payload: Payload, { map }: NitroSimulatorOptions): Buffer {
  const entries = Object.entries(payload)
  const items = entries.flat().map((item) => encode(item))
  const [start, end] = map === 'definite' ? [[0xa0 + entries.length], []] : [[0xbf], [0xff]]
  return Buffer.concat([Buffer.from(start), ...items, Buffer.from(end)])
}

export function createSoftwareNsm(options: NitroSimulatorOptions = {}): SoftwareNsm {
  const { root, cabundle, leaf } = createChain(options)
  const instance = `i-0${randomBytes(8).toString('hex')}`
  const moduleId = `${instance}-enc${randomBytes(8).toString('hex')}`
  const boot = imagePcrs(options)
  boot[INSTANCE_PCR] = sha384(Buffer.alloc(REGISTER_BYTES), instance)
  const pcrs = Array.from({ length: PCR_COUNT }, (_, index) => ({
    lock: index < MODULE_LOG_PCR,
    data: boot[index] ?? Buffer.alloc(REGISTER_BYTES),
  }))

  function attest(fields: z.infer<typeof attestationRequest>): Buffer {
    const signer = leaf()
    const payload: Payload = {
      module_id: moduleId,
      digest: 'SHA384',
      timestamp: Date.now(),
      pcrs: new Map(pcrs.flatMap(({ lock, data }, index) => (lock ? [[index, data]] : []))),
      certificate: signer.der,
      cabundle,
      ...fields,
    }
    return signDocument(encodePayload(payload, options), signer.privateKey)
  }

  function reply({ name, body }: ReturnType<typeof readMessage>): unknown {
    if (name === 'Attestation') return { Attestation: { document: attest(parseShape(attestationRequest, body)) } }
    if (!['DescribePCR', 'ExtendPCR', 'LockPCR'].includes(name)) return { Error: 'InvalidOperation' }
    const { index, data } = parseShape(pcrRequest, body)
    const pcr = pcrs[index]
    if (!pcr) return { Error: 'InvalidIndex' }
    if (name === 'DescribePCR') return { DescribePCR: pcr }
    if (pcr.lock) return { Error: 'ReadOnlyIndex' }
    if (name === 'LockPCR') {
      pcr.lock = true
      return 'LockPCR'
    }
    if (!data) return { Error: 'InvalidArgument' }
    pcr.data = sha384(pcr.data, data)
    return { ExtendPCR: { data: pcr.data } }
  }

  return {
    root,
    answer(request) {
      try {
        return encode(reply(readMessage(request)))
      } catch (error) {
        if (!(error instanceof Malformed)) throw error
        return encode({ Error: 'InvalidArgument' })
      }
    },
  }
}
