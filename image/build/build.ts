import { existsSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { sha256, toHex } from '../../base/bytes.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { configure, type ManifestArgument } from '../../runtime/plan/configuration.js'
import { type ManifestSource, readManifest } from '../../runtime/plan/manifest/read.js'
import { planSource } from '../../runtime/plan/plan.js'
import { type Description, IMAGE_FORMAT, TARGETS, type Target } from '../init/description.js'
import { assemble } from './assemble.js'
import { IMAGE_FILES, MEASURE_FILES, type WrittenFile, writeFiles } from './folder.js'
import { modulesArchive, runtimeArchive } from './initrd.js'
import { pinnedBinaries, readParts } from './inputs/binaries.js'
import type { InputOptions } from './inputs/cache.js'
import { type OwnInputs, withOwnInputs } from './inputs/choose-lock.js'
import { currentLock } from './inputs/current-lock.js'
import { DEFAULT_LOCK } from './inputs/default-lock.js'
import { chooseKernel } from './inputs/kernel.js'
import { formatLock, LOCK_FILE, type Lock, nameOf, ROLES, readLock, withPins } from './inputs/lock.js'
import { type Contents, contentsOf } from './inputs/packages.js'
import { chooseStub, chooseSystem } from './inputs/system.js'
import { writeSbom } from './sbom.js'
import { commandLineFor, settingsFor, warningsFor } from './settings.js'

export type BuildOptions = InputOptions &
  OwnInputs & {
    readonly target: Target
    /** The folder to fill. An earlier image in it is replaced. */
    readonly out: string
    /** Puts the simulator in place of the hardware. That is another image, with another workload ID. */
    readonly simulator?: boolean | undefined
    /** `redoubt.lock` beside the manifest if there is one, and otherwise this release's own pins. */
    readonly lock?: string | undefined
  }

export type BuiltImage = {
  readonly target: Target
  readonly simulated: boolean
  readonly kernel: string
  readonly commandLine: string
  readonly files: readonly WrittenFile[]
  readonly warnings: readonly string[]
}

/** `manifest` is Redoubt's own: another program's file has been translated by now. */
export async function writeImage(manifest: ManifestArgument, options: BuildOptions): Promise<BuiltImage> {
  const { target, simulator = false, out } = options
  if (!TARGETS.includes(target)) {
    throw new CodedError('OPTION_INVALID', `The target is "${target}"; choose from ${TARGETS.join(', ')}.`)
  }
  const configuration = await configure(manifest, true)
  const source = await readManifest(configuration)
  const parts = await readParts()
  const { plan, binaries, purpose, lock, kernel, system, stub, warnings } = await withLock(
    source,
    options,
    async (pinned) => {
      const lock = await withOwnInputs(pinned, options)
      let opened: Promise<Contents> | undefined
      const libraries = (): Promise<Contents> => (opened ??= contentsOf(lock.libraries, options))
      // Before the plan, which would report a package that has gone as a fault of the manifest.
      if (Object.values(source.manifest.modules).some(({ program }) => program)) await libraries()
      const binaries = pinnedBinaries(parts, libraries, options)
      const plan = await planSource(source, true, binaries)
      const purpose = { target, simulator, settings: settingsFor(source, plan, target) }
      const kernel = await chooseKernel(await contentsOf(lock.kernel, options), purpose)
      const stub = target === 'nitro' ? undefined : chooseStub(await contentsOf(lock.stub, options))
      const system = chooseSystem(await contentsOf(lock.node, options), await libraries())
      return { plan, binaries, purpose, lock, kernel, system, stub }
    },
  )

  const { extendsRtmr3 } = kernel
  const description: Description = {
    format: IMAGE_FORMAT,
    ...purpose,
    extendsRtmr3,
    commandLine: commandLineFor({ ...purpose, extendsRtmr3 }, plan.log),
    drivers: [...kernel.drivers.keys()],
    moduleLog: plan.log.text,
  }
  const { image, commandLine, files } = await assemble({
    name: source.manifest.name,
    description,
    kernel,
    stub,
    runtime: await runtimeArchive(system, kernel, plan.runtime),
    modules: modulesArchive(plan.modules),
  })
  const sbom = writeSbom({
    workload: plan.workload,
    imageHash: toHex(sha256(image)),
    properties: { target, simulator: String(simulator), 'command-line': commandLine },
    pins: [
      ...ROLES.filter((role) => stub || role !== 'stub').flatMap((role) =>
        lock[role].map((pin) => [role, pin] as const),
      ),
      ...[...binaries.used].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, pin]) => ['addon', pin] as const),
    ],
    parts,
    builtIns: new Map(Object.entries(source.manifest.modules).map(([name, { use }]) => [name, use ?? ''])),
  })
  // Only their names, since where they lay on this machine is no part of the image.
  const used = formatLock(withPins(lock, (pin) => (pin.source === 'file' ? { ...pin, path: nameOf(pin) } : pin)))
  const written = { ...files, 'sbom.cdx.json': sbom, 'inputs.lock': used }
  return {
    target,
    simulated: simulator,
    kernel: kernel.release,
    commandLine,
    files: await writeFiles(resolve(out), written, [...IMAGE_FILES, ...Object.values(MEASURE_FILES)]),
    warnings: [...(configuration.warnings ?? []), ...warnings, ...warningsFor(description, plan)],
  }
}

async function withLock<Inputs>(
  { folder }: ManifestSource,
  options: BuildOptions,
  read: (lock: Lock) => Promise<Inputs>,
): Promise<Inputs & { warnings: string[] }> {
  const open = async (lock: Lock, warnings: string[] = []): Promise<Inputs & { warnings: string[] }> => ({
    ...(await read(lock)),
    warnings,
  })
  const beside = join(folder, LOCK_FILE)
  const file = options.lock ?? (existsSync(beside) ? beside : undefined)
  if (file !== undefined) return open(await readLock(file))
  try {
    return await open(DEFAULT_LOCK)
  } catch (error) {
    // Debian's mirrors drop a package once a newer one replaces it.
    if (codeOf(error) !== 'INPUT_GONE') throw error
    const warning = `The mirror no longer has this release's pinned inputs, so today's were taken. To build the same image again, keep inputs.lock as ${LOCK_FILE} beside the manifest.`
    return open(await currentLock(options), [warning])
  }
}
