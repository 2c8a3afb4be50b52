// On the platform `none`, secrets come from files, and settings can change while modules run.
import type { Inputs } from '../provisioning/inputs.js'
import { localProvider } from '../provisioning/local-inputs.js'
import type { Boot } from './boot.js'
import type { Enclave } from './enclave-types.js'
import { createReload } from './reload.js'
import type { Supervisor } from './supervision/supervisor.js'
import { watchFiles } from './watch-files.js'

export type LocalParts = {
  readonly supervisor: Supervisor
  readonly inputs: Inputs
  readonly secretsFolder: string
  readonly watch: boolean | undefined
}

/** Delivers the local secrets, and gives the function that reads them and the settings again. */
export async function configureLocally(
  { plan, replan, log, onClose }: Boot,
  { supervisor, inputs, secretsFolder, watch = plan.configuration.watch }: LocalParts,
): Promise<Enclave['reload']> {
  const provide = localProvider(secretsFolder, inputs)
  let { files } = plan
  const reload = createReload(plan, {
    supervisor,
    provide,
    log,
    async replan() {
      const next = await replan()
      files = next.files
      return next
    },
  })
  // A failure is logged.
  const reloadQuietly = (): Promise<void> => reload().catch(() => {})
  if (watch) onClose(await watchFiles(() => files, reloadQuietly))
  await provide(plan)
  return reload
}
