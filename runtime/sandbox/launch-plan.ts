/** The names of the runtime's files in the folder that every module can read. */
export const GUEST_FILES = {
  launcher: 'launcher.cjs',
  programLauncher: 'program-launcher.cjs',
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
  /** Set when the module is a program's warden. */
  readonly program?: { readonly scratchBytes: number | undefined; readonly dataFolder: string | undefined } | undefined
}

/** In a program module's folder, beside the files that its manifest names. */
export const PROGRAM_FILES = {
  program: '.redoubt/program',
  loader: '.redoubt/loader',
  libraries: '.redoubt/lib',
  services: '.redoubt/services.json',
} as const

/** In a private root. All but the first two are only a program's, and what the warden writes lies in `run`. */
export const PROGRAM_PATHS = {
  runtime: '/redoubt',
  module: '/module',
  run: '/run',
  etc: '/etc',
  secrets: '/secrets',
  scratch: '/tmp',
  data: '/data',
} as const

/** What a warden tells the program's launcher. */
export type ProgramStart = {
  readonly wardenPid: number
  readonly argv: readonly string[]
  readonly environment: readonly string[]
}

export type Confinement = 'namespaces' | 'landlock' | 'seccomp'

/** The launcher writes these as lines of JSON on a descriptor that closes when the module's process begins. */
export type LaunchReport = { readonly confinement: readonly Confinement[] } | { readonly error: string }
