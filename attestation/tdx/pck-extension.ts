// Intel SGX PCK Certificate and CRL Profile, section 1.3.5: what Intel certifies about one machine.
import { Malformed } from '../../base/malformed.js'
import type { Certificate } from '../x509/certificate.js'
import { children, type Element, oid, readDer, readOid, readSmallInteger, TAG, tagged } from '../x509/der.js'
import { element, integer, objectId, octets, sequence } from '../x509/der-writer.js'
import { extension } from '../x509/issue.js'

const sgx = (suffix: string): string => oid(`1.2.840.113741.1.13.1${suffix}`)
const SGX = {
  extension: sgx(''),
  ppid: sgx('.1'),
  tcb: sgx('.2'),
  components: Array.from({ length: 16 }, (_, index) => sgx(`.2.${index + 1}`)),
  pceSvn: sgx('.2.17'),
  cpuSvn: sgx('.2.18'),
  pceId: sgx('.3'),
  fmspc: sgx('.4'),
  type: sgx('.5'),
}

export type PckFacts = {
  readonly fmspc: Buffer
  readonly pceId: Buffer
  readonly sgxSvns: readonly number[]
  readonly pceSvn: number
}

function readPairs(list: Element | undefined): Map<string, Element | undefined> {
  const pairs = children(list).map((pair) => children(pair))
  return new Map(pairs.map(([id, value]) => [readOid(id), value]))
}

export function readPckExtension({ extensions }: Certificate): PckFacts {
  const found = extensions.get(SGX.extension)
  if (!found) throw new Malformed("it lacks Intel's SGX extension")
  const fields = readPairs(readDer(found.value))
  const tcb = readPairs(fields.get(SGX.tcb))
  return {
    fmspc: tagged(fields.get(SGX.fmspc), TAG.octetString).content,
    pceId: tagged(fields.get(SGX.pceId), TAG.octetString).content,
    sgxSvns: SGX.components.map((id) => readSmallInteger(tcb.get(id))),
    pceSvn: readSmallInteger(tcb.get(SGX.pceSvn)),
  }
}

export function writePckExtension({ fmspc, pceId, sgxSvns, pceSvn }: PckFacts, ppid: Buffer): Buffer {
  const pair = (id: string, value: Buffer): Buffer => sequence(objectId(id), value)
  const tcb = sequence(
    ...SGX.components.map((id, index) => pair(id, integer(sgxSvns[index] ?? 0))),
    pair(SGX.pceSvn, integer(pceSvn)),
    pair(SGX.cpuSvn, octets(Buffer.from(sgxSvns))),
  )
  return extension(
    SGX.extension,
    sequence(
      pair(SGX.ppid, octets(ppid)),
      pair(SGX.tcb, tcb),
      pair(SGX.pceId, octets(pceId)),
      pair(SGX.fmspc, octets(fmspc)),
      pair(SGX.type, element(TAG.enumerated, Buffer.of(0))),
    ),
  )
}
