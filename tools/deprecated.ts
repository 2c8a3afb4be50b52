// Each name is declared again, since an editor shows the advice of a declaration but not that of a re-export.
import { readKeys as readKeyFiles } from '../modules/signer/key-files/read-keys.js'
import { packKeystores as pack } from '../modules/signer/keys/key-pack.js'
import { verifyKeyEvidence as verify } from '../modules/signer/verify-key-evidence.js'
import { fromCommitBoost as translateCommitBoost, fromMevBoost as translateMevBoost } from './compat/index.js'

/** @deprecated Import it from `redoubt/signer`, which does not load the host. */
export const verifyKeyEvidence: typeof verify = verify

/** @deprecated Import it from `redoubt/signer`, which does not load the host. */
export const packKeystores: typeof pack = pack

/** @deprecated Run `redoubt provision --keys-format`, or give keystores to `packKeystores` from `redoubt/signer`. */
export const readKeys: typeof readKeyFiles = readKeyFiles

/** @deprecated Pass `startEnclave` the file's path, or the manifest that `redoubt run --print-manifest` makes of it. */
export const fromCommitBoost: typeof translateCommitBoost = translateCommitBoost

/** @deprecated Pass `startEnclave` the manifest that `redoubt pbs --print-manifest` makes of the flags. */
export const fromMevBoost: typeof translateMevBoost = translateMevBoost
