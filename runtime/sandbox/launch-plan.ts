/** The names of the runtime's files in the folder that every module can read. */
export const GUEST_FILES = {
  launcher: 'launcher.cjs',
  guest: 'guest.cjs',
  metrics: 'metrics.cjs',
  addon: 'koffi.node',
} as const

/** The file that a module's folder starts from. */
export const MODULE_ENTRY = 'module.mjs'

/** What the host tells the launcher, as its one argument. Nothing in it is secret. */
export type LaunchPlan = {
  readonly hostPid: number
  readonly runtimeFolder: string
  readonly moduleFolder: string
  /** An empty folder on which to mount the private root. */
  readonly rootFolder: string
  /** The file through which to join the module's cgroup. */
  readonly cgroupFile: string | undefined
  readonly nodeFlags: readonly string[]
}

export type Confinement = 'namespaces' | 'landlock' | 'seccomp'

/** The launcher writes these as lines of JSON on a descriptor that closes when the module's process begins. */
export type LaunchReport = { readonly confinement: readonly Confinement[] } | { readonly error: string }
