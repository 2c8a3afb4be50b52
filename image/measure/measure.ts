import { basename, resolve } from 'node:path'
import { computeWorkloadIds } from '../../attestation/workload-id.js'
import { type Hex, sha256, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import type { PlatformName } from '../../runtime/host/platform-options.js'
import { jsonFile, MEASURE_FILES, type WrittenFile, writeFiles } from '../build/folder.js'
import { type Image, parsing, readImage } from '../build/read-image.js'
import { platformOf, type Target } from '../init/description.js'
import { BOOT_PATHS, type BootPath } from './boot-events.js'
import { checkBootLog } from './check-log.js'
import { type PolicyCall, type PolicyRecord, policyCalls, policyOf } from './outputs.js'
import { type Prediction, predictAzure, predictNitro, predictTdx, simulatedRegisters } from './predict.js'
import { MACHINE_KEYS, type Registers, type TdxMachine } from './tdx-machine.js'

export type MeasureOptions = TdxMachine & {
  /** For a UKI that Redoubt did not build. `tdx` unless given. */
  readonly target?: Target | undefined
  /** `disk` unless given. */
  readonly boot?: BootPath | undefined
  /** A TPM log or CCEL from a boot of the image. It is refused, by its first differing event, unless it is as predicted. */
  readonly eventLog?: Uint8Array | undefined
  /** What the policy contract records of the source. By default both are the image's SHA-256. */
  readonly commit?: string | undefined
  readonly sources?: readonly string[] | undefined
  /** A folder for policy.json, measurements.json and add-workload.json. */
  readonly out?: string | undefined
}

export type ImageMeasurement = {
  readonly platform: Exclude<PlatformName, 'none'>
  readonly simulated: boolean
  /** Null while something is `missing`, and when the machine's values give several. */
  readonly workloadId: Hex | null
  readonly workloadIds: readonly Hex[]
  /** As evidence will show them. With nothing `missing`, this is a measurements file. */
  readonly registers: Registers
  readonly missing: readonly string[]
  /** What firmware measures of the image, also when it carries the simulator. */
  readonly events: readonly { readonly register: string; readonly label: string; readonly digest: Hex }[]
  /** The registers in which `eventLog` agreed. */
  readonly checked: readonly string[]
  /** In Flashbots' format. Null unless the firmware and the whole image are pinned. */
  readonly policy: readonly PolicyRecord[] | null
  /** For TDX: `addWorkloadToPolicy` of each workload ID. */
  readonly calls: readonly PolicyCall[]
  readonly files: readonly WrittenFile[]
}

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

/**
 * Predicts the registers and the workload ID of a build's folder, or of any UKI or EIF.
 *
 * @example
 * const { workloadId, policy } = await measureImage('image', { mrtd, rtmr0 })
 */
export async function measureImage(path: string, options: MeasureOptions = {}): Promise<ImageMeasurement> {
  const image = await readImage(path)
  const { own } = image
  const { boot = 'disk', eventLog, out } = options
  const target = targetOf(image, options)
  const simulated = own?.description.simulator ?? false
  const platform = platformOf({ target, simulator: simulated })
  if (!BOOT_PATHS.includes(boot)) throw invalid(`The boot is "${boot}"; it must be ${BOOT_PATHS.join(' or ')}.`)
  if (platform !== 'tdx' && MACHINE_KEYS.some((key) => options[key] !== undefined)) {
    throw invalid(`Firmware and machine values are for TDX hardware, and this image is for ${platform}.`)
  }
  if (eventLog && 'eif' in image) throw invalid('Nitro keeps no event log.')

  const real = parsing(image.file, 'IMAGE_INVALID', (): Prediction => {
    if ('eif' in image) return predictNitro(image.eif, own)
    return target === 'azure' ? predictAzure(image.uki, own, boot) : predictTdx(image.uki, own, boot, options)
  })
  const rtmr0 = real.events.filter(({ register }) => register === 'rtmr0')
  const checked = eventLog && 'uki' in image ? checkBootLog(eventLog, image.uki, boot, rtmr0) : []
  const { registers, gaps } =
    own && simulated ? { registers: simulatedRegisters(image.commandLine, own), gaps: [] } : real
  const workloadIds = gaps.length === 0 ? computeWorkloadIds(registers) : []

  const kind = platform === 'sim-tdx' ? 'tdx' : target
  const name = `${own?.workload.manifest.name ?? basename(image.file)}${simulated ? ' (simulator)' : ''}`
  const policy = policyOf(name, kind, registers) ?? null
  const digest = sha256(image.bytes).toString('hex')
  const { commit = digest, sources = [`urn:sha256:${digest}`] } = options
  if (commit === '' || sources.length === 0)
    throw invalid('The policy contract needs a commit and at least one source.')
  const calls = kind === 'tdx' ? policyCalls(workloadIds, commit, sources) : []
  const outputs = {
    ...(policy && { [MEASURE_FILES.policy]: jsonFile(policy) }),
    ...(gaps.length === 0 && { [MEASURE_FILES.measurements]: jsonFile(registers) }),
    ...(calls.length > 0 && { [MEASURE_FILES.calls]: jsonFile(calls) }),
  }
  return {
    platform,
    simulated,
    workloadId: (workloadIds.length === 1 && workloadIds[0]) || null,
    workloadIds,
    registers,
    missing: gaps,
    events: real.events.map(({ register, label, digest }) => ({ register, label, digest: toHex(digest) })),
    checked,
    policy,
    calls,
    // A run that can write nothing leaves an earlier one's files alone. Otherwise none may outlive its policy.
    files: out === undefined || !policy ? [] : await writeFiles(resolve(out), outputs, Object.values(MEASURE_FILES)),
  }
}

function targetOf(image: Image, { target }: MeasureOptions): Target {
  const own = image.own?.description.target
  const possible: Target[] = own ? [own] : 'eif' in image ? ['nitro'] : ['tdx', 'azure']
  const chosen = possible.find((each) => each === (target ?? each))
  if (!chosen) throw invalid(`The target is "${target}", but ${image.file} is for ${possible.join(' or ')}.`)
  return chosen
}
