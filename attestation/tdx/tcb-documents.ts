// The two documents that Intel's TCB signing key signs: TCB info version 3 and enclave identity version 2.

import * as z from 'zod'
import { fromHex } from '../../base/bytes.js'
import { looseHexSchema } from '../../base/hex-schema.js'

const hex = (size: number) => looseHexSchema(size).transform(fromHex)
const svn = z.int().min(0).max(0xffff)
const instant = z.iso.datetime().transform(Date.parse)
const components = z
  .array(z.object({ svn }))
  .length(16)
  .transform((list) => list.map((component) => component.svn))

const rating = {
  tcbDate: z.string(),
  tcbStatus: z.enum([
    'UpToDate',
    'SWHardeningNeeded',
    'ConfigurationNeeded',
    'ConfigurationAndSWHardeningNeeded',
    'OutOfDate',
    'OutOfDateConfigurationNeeded',
    'Revoked',
  ]),
  advisoryIDs: z.array(z.string()).optional(),
}

const platformLevel = z.object({
  tcb: z.object({ sgxtcbcomponents: components, pcesvn: svn, tdxtcbcomponents: components }),
  ...rating,
})
const svnLevel = z.object({ tcb: z.object({ isvsvn: svn }), ...rating })

export type PlatformLevel = z.output<typeof platformLevel>
export type SvnLevel = z.output<typeof svnLevel>

/** Intel's library sorts the levels in this way, and does not rely on the order in the document. */
function highestFirst(a: PlatformLevel, b: PlatformLevel): number {
  const svns = ({ tcb }: PlatformLevel): number[] => [...tcb.sgxtcbcomponents, tcb.pcesvn, ...tcb.tdxtcbcomponents]
  const first = svns(a)
  const differences = svns(b).map((value, index) => value - (first[index] ?? 0))
  return differences.find((difference) => difference !== 0) ?? 0
}

const svnLevels = z.array(svnLevel).transform((levels) => levels.sort((a, b) => b.tcb.isvsvn - a.tcb.isvsvn))
const issue = { issueDate: instant, nextUpdate: instant, tcbEvaluationDataNumber: z.int() }
const moduleSigner = { mrsigner: hex(48), attributes: hex(8) }

export const tcbInfoSchema = z.object({
  id: z.literal('TDX'),
  version: z.literal(3),
  ...issue,
  fmspc: hex(6),
  pceId: hex(2),
  // Type 0 compares SVNs one by one. No other type is defined.
  tcbType: z.literal(0),
  tdxModule: z.object(moduleSigner),
  tdxModuleIdentities: z.array(z.object({ id: z.string(), ...moduleSigner, tcbLevels: svnLevels })).optional(),
  tcbLevels: z.array(platformLevel).transform((levels) => levels.sort(highestFirst)),
})

export const qeIdentitySchema = z.object({
  id: z.literal('TD_QE'),
  version: z.literal(2),
  ...issue,
  miscselect: hex(4),
  miscselectMask: hex(4),
  attributes: hex(16),
  attributesMask: hex(16),
  mrsigner: hex(32),
  isvprodid: svn,
  tcbLevels: svnLevels,
})

export type TcbInfo = z.output<typeof tcbInfoSchema>
export type QeIdentity = z.output<typeof qeIdentitySchema>
