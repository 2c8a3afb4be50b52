// From a plan to running modules, step by step.

import { writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { formatAddress, parseAddress } from '../../base/address.js'
import { CodedError } from '../../base/coded-error.js'
import { inputNames, moduleInputNames } from '../provisioning/input-names.js'
import { createInputs } from '../provisioning/inputs.js'
import { Intake } from '../provisioning/intake.js'
import { createLinuxSandbox } from '../sandbox/linux-sandbox.js'
import type { Sandbox } from '../sandbox/sandbox.js'
import { Stage } from '../sandbox/stage.js'
import { FolderVolume } from '../store/folder-volume.js'
import { Stores } from '../store/stores.js'
import type { Boot } from './boot.js'
import { summarise } from './control/health.js'
import { requireEvidence } from './control/routes.js'
import type { Enclave, EnclaveOptions } from './enclave-types.js'
import type { Fleet } from './fleet-port.js'
import { createHostServices } from './host-services.js'
import { measure } from './measurement/measure.js'
import { openListeners } from './network/open-listeners.js'
import type { Plan } from './plan.js'
import { refuseReload } from './reload-requests.js'
import { openStateFolder } from './state-folder.js'
import type { SupervisedModule } from './supervision/supervised-module.js'
import { Supervisor } from './supervision/supervisor.js'

export async function assemble(
  boot: Boot,
  options: EnclaveOptions,
  isClosing: () => boolean,
): Promise<Omit<Enclave, 'close' | 'stopped'>> {
  const { plan, platform, parent, transportFor, log, metrics, onClose } = boot
  const peers = readPeers(plan, options)
  const state = openStateFolder(options.state ?? defaultState(boot), plan.runtime.addon)
  onClose(state.release)
  const sandbox = await openSandbox(boot, state.path)
  const { attester, workloadId } = await measure(boot, options)
  const trustRoot = platform?.trustRoot === undefined ? null : join(state.path, 'simulator-root.pem')
  if (trustRoot) await writeFile(trustRoot, platform?.trustRoot ?? '')

  const stores = await openStores(boot, state.path)
  const onDenied = ({ plan: module }: SupervisedModule, code: string): void => {
    if (module.grants.logs) metrics.denials.inc({ module: module.name, code })
  }
  let heldTime = options.heldTime
  const supervisor = new Supervisor(plan.modules, {
    sandbox,
    log,
    services: createHostServices({ stores, transportFor, attester, onDenied, reload: () => reload() }),
    heldTime: () => heldTime,
    hasStore: (module) => stores.of(module) !== undefined,
    onCrash: (module) => metrics.restarts.inc({ module }),
    onDenied,
  })
  stores.showProblemsIn((module) => supervisor.find(module))
  const inputs = createInputs(plan.workload, supervisor, stores)
  const { operators } = plan.workload.manifest
  let reload: Enclave['reload'] = () => refuseReload(log)
  if (!platform) {
    const { configureLocally } = await import('./local-configuration.js')
    const secretsFolder = options.secrets ?? join(state.path, 'secrets')
    reload = await configureLocally(boot, { supervisor, inputs, secretsFolder, watch: options.watch })
  } else if (operators.length === 0 && inputNames(plan.workload).length > 0) {
    log.warn({ names: inputNames(plan.workload) }, 'The manifest has no operators, so nobody can provision these')
  }

  const { fleet: settings } = plan.host
  const self = settings && attester && workloadId && { settings, attester, workloadId }
  let fleet: Fleet | undefined
  if (self) {
    const { createFleet } = await import('../fleet/fleet.js')
    fleet = createFleet(boot, self, { supervisor, stores, inputs })
  }
  if (settings && !fleet) log.warn('The platform "none" cannot attest, so this enclave has no peers')

  const health: Enclave['health'] = () =>
    summarise(Object.fromEntries(supervisor.modules.map((module) => [module.plan.name, module.health()])), isClosing())
  const scrape = (): Promise<string> => metrics.scrape(supervisor, stores, attester)
  // The parent gets only what it could ask for on a port.
  if (!plan.host.control.clients || plan.host.metrics !== null) parent?.offerMetrics(scrape)
  const endpoints = await openListeners(boot, supervisor, {
    health,
    attester,
    intake: workloadId ? new Intake({ workloadId, operators, inputs: fleet?.inputs ?? inputs, log }) : undefined,
    fleet,
    metrics: scrape,
    onProvisioning: (result) => metrics.provisioning.inc({ result }),
  })
  options.signal?.throwIfAborted()
  await supervisor.start(options.signal)
  fleet?.seek(peers)
  log.info({ workloadId, platform: platform?.name ?? 'none', endpoints, status: health().status }, 'The enclave is up')
  const evidence: Enclave['evidence'] = async (nonce) => requireEvidence(attester).evidenceDocument(nonce, 'embedder')
  const setTime: Enclave['setTime'] = async (time) => {
    if (heldTime === undefined)
      throw new CodedError('OPTION_INVALID', 'The clock can be set only if the enclave was started with heldTime.')
    heldTime = time
    // One that stops on the way gets the time when it starts.
    await Promise.allSettled(supervisor.modules.map((module) => module.process?.call('clock', time)))
  }
  return { workloadId, trustRoot, endpoints, health, evidence, reload, setTime }
}

/** One may be the URL that another enclave printed. */
function readPeers({ host }: Plan, { peers = [] }: EnclaveOptions): string[] {
  return peers.map((peer) => {
    const address = parseAddress(peer.replace(/^https:\/\//, ''))
    if (!host.fleet) throw new CodedError('OPTION_INVALID', 'Peers need a [fleet] table in the manifest.')
    if (!address?.port) throw new CodedError('OPTION_INVALID', `The peer "${peer}" must be host:port.`)
    return formatAddress(address)
  })
}

/** A lasting folder is needed only for what can be read again: a store whose key outlives the enclave, or local secrets. */
function defaultState({ plan: { modules, folder, workload, host }, platform, volume }: Boot): string | undefined {
  const { name, storeKey } = workload.manifest
  const hasStore = modules.some(({ grants }) => grants.store)
  const lasts = platform
    ? hasStore && (storeKey === 'operator' || host.fleet) && !volume
    : hasStore || moduleInputNames(workload).length > 0
  return lasts || modules.some(({ grants }) => grants.data)
    ? join(folder, '.redoubt', name.replace(/[^\w-]/g, '_'))
    : undefined
}

async function openSandbox({ plan, platform, log, onClose }: Boot, state: string): Promise<Sandbox> {
  const stage = new Stage({ inMemory: platform?.simulated === false })
  onClose(() => stage.remove())
  if (plan.workload.runtime.sandbox) return createLinuxSandbox(stage, plan.runtime, join(state, 'data'))
  log.warn('Modules run without a sandbox: nothing enforces their grants')
  const { createNoSandbox } = await import('../sandbox/no-sandbox.js')
  return createNoSandbox(stage, plan.runtime)
}

async function openStores({ plan, platform, parent, volume, log, onClose }: Boot, state: string): Promise<Stores> {
  const modules = plan.modules.filter(({ grants }) => grants.store).map(({ name }) => name)
  const stores = new Stores(volume ?? new FolderVolume(join(state, 'store')), modules, plan.host.storeQuota, log)
  onClose(() => stores.close())
  onClose(() => parent?.link.stopWaiting())
  if (modules.length === 0) return stores
  if (!platform) await stores.unlockWithLocalKey(state)
  else if (plan.workload.manifest.storeKey === 'enclave')
    await stores.unlockWithEnclaveKey(plan.host.fleet !== undefined)
  return stores
}
