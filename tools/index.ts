import type { Enclave, EnclaveOptions } from '../runtime/host/enclave-types.js'
import type { ManifestArgument } from '../runtime/plan/configuration.js'
import { type Inspection, type InspectOptions, inspect } from '../runtime/plan/inspect.js'
import type { ManifestInput, ModuleInput } from '../runtime/plan/manifest/schema.js'
import { bootEnclave } from '../runtime/plan/start.js'
import { recognise } from './compat/index.js'

export { CodedError } from '../base/coded-error.js'
export type { KeyEvidence } from '../modules/signer/contract.js'
export type { KeyFiles, KeyFormat, KeyLocations, ProxyFiles } from '../modules/signer/key-files/read-keys.js'
export type { KeystoreFile } from '../modules/signer/keys/key-pack.js'
export type { KeyEvidenceOptions, VerifiedKey } from '../modules/signer/verify-key-evidence.js'
export type { FleetStatus } from '../runtime/fleet/protocol.js'
export type { Health } from '../runtime/host/control/health.js'
export type { MevBoostFlags, SidecarOptions } from './compat/index.js'
export { fromCommitBoost, fromMevBoost, packKeystores, readKeys, verifyKeyEvidence } from './deprecated.js'
export { type BuiltModule, buildModule } from './kit/build-module.js'
export { approveUpgrade, fleetStatus, moveKeys } from './operator/fleet.js'
export { type Operator, type Provisioned, type ProvisionOptions, provision } from './operator/provision.js'
export type { Enclave, EnclaveOptions, Inspection, InspectOptions, ManifestInput, ModuleInput }

/**
 * Measures a manifest and runs it. Resolves once every module is running, or is waiting for an operator. It installs
 * no signal handlers and never exits the process, and one program can run several.
 *
 * @param manifest The path of a manifest or of a Commit-Boost file, or a manifest as an object whose paths start from
 * the working folder.
 * @example
 * const enclave = await startEnclave('redoubt.toml', { platform: 'sim-tdx' })
 * console.log(enclave.workloadId, enclave.endpoints.control)
 * await enclave.close()
 */
export async function startEnclave(manifest: ManifestArgument, options: EnclaveOptions = {}): Promise<Enclave> {
  return bootEnclave(await recognise(manifest), options)
}

/**
 * The modules, effective grants and measurements that a manifest gives. No module code runs.
 *
 * @example
 * const { workloadId, modules } = await inspectManifest('redoubt.toml')
 */
export async function inspectManifest(manifest: ManifestArgument, options: InspectOptions = {}): Promise<Inspection> {
  return inspect(await recognise(manifest), options)
}
