/** The warden's settings. Lists of pairs, so that no name can be taken for a reference to a secret. */
export type ProgramSettings<Value = string> = {
  readonly args: readonly Value[]
  readonly setup: readonly Value[]
  readonly env: readonly (readonly [name: string, value: Value])[]
  /** The program's own port for each listener. */
  readonly ports: readonly (readonly [listener: string, port: number])[]
  readonly connect: readonly Value[]
  /** The granted call that answers Commit-Boost's Signer API, if there is one. */
  readonly signerApi: string | null
}
