import { type KeyObject, verify } from 'node:crypto'
import { sha256, toHex } from '../../base/bytes.js'
import { parseAs, VerificationError } from '../errors.js'
import type { Pcrs } from '../verified.js'
import type { TpmQuote } from './evidence.js'
import { parseAttest } from './tpm-structures.js'

export type TpmFacts = { readonly nonce: Buffer; readonly pcrs: Pcrs }

export function verifyTpmQuote(quote: TpmQuote, key: KeyObject): TpmFacts {
  if (verify('sha256', quote.message, key, quote.signature)) return readTpmQuote(quote)
  throw new VerificationError(
    'TPM_SIGNATURE',
    "The TPM quote does not carry the signature of the attestation key in the paravisor's claims. It was altered, or comes from another machine.",
  )
}

/** Pairs the values with the PCRs that the message selects, and checks them against its digest. */
export function readTpmQuote({ message, pcrs }: TpmQuote): TpmFacts {
  const { nonce, selection, pcrDigest } = parseAs('EVIDENCE_MALFORMED', 'The TPM quote', () => parseAttest(message))
  const supplied = Array.isArray(pcrs) ? pcrs.length : pcrs.size
  const values = Array.isArray(pcrs) ? pcrs : selection.flatMap((pcr) => pcrs.get(pcr) ?? [])
  if (supplied !== selection.length || values.length !== supplied) {
    const found = Array.isArray(pcrs) ? `${supplied} PCR values` : `values for PCRs ${[...pcrs.keys()].join(', ')}`
    throw new VerificationError(
      'PCR_SELECTION',
      `The document has ${found}, but the TPM signed exactly these PCRs: ${selection.join(', ') || 'none'}. A value outside the signed selection proves nothing. Get an unaltered copy.`,
    )
  }
  const digest = sha256(...values)
  if (!digest.equals(pcrDigest)) {
    throw new VerificationError(
      'PCR_MISMATCH',
      `The PCR values hash to ${toHex(digest)}; the TPM signed ${toHex(pcrDigest)}. They were altered, or read at another moment. Ask the enclave again.`,
    )
  }
  return { nonce, pcrs: Object.fromEntries(values.map((value, index) => [`pcr${selection[index]}`, toHex(value)])) }
}
