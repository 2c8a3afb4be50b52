// Each name is declared again, since an editor shows the advice of a declaration but not that of a re-export.
import { INTEL_HOSTS as intelHosts } from './collateral/service.js'
import { openAzureDevice as openAzure } from './platform/azure-device.js'
import { openNsmDevice as openNsm } from './platform/nsm-device.js'
import type { Platform as Hardware } from './platform/platform.js'
import { openTdxDevice as openTdx } from './platform/tdx-device.js'
import { pinsEveryPeer as pinsEvery } from './tls/client-checks.js'

/** @deprecated Use `collateralUrls` from `redoubt/ethereum`, which also knows of a PCCS. */
export const INTEL_HOSTS: readonly string[] = intelHosts

/** @deprecated Verify the peer, and require `modulesProven` of the result. */
export const pinsEveryPeer: typeof pinsEvery = pinsEvery

/** @deprecated Pass `startEnclave` a platform's name, or what `createTdxSimulator` gives. */
export interface Platform extends Hardware {}

/** @deprecated Pass `platform: 'tdx'` to `startEnclave`, and serve from a module or a program. */
export const openTdxDevice: typeof openTdx = openTdx

/** @deprecated Pass `platform: 'nitro'` to `startEnclave`, and serve from a module or a program. */
export const openNsmDevice: typeof openNsm = openNsm

/** @deprecated Pass `platform: 'azure-tdx'` to `startEnclave`, and serve from a module or a program. */
export const openAzureDevice: typeof openAzure = openAzure
