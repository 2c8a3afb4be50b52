import { existsSync } from 'node:fs'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { KEYSTORES_SECRET } from '../../../modules/signer/contract.js'
import { PROVISION_LIMITS, STORE_KEY_NAME } from '../../../runtime/provisioning/protocol.js'
import { fromCommitBoost } from '../../compat/index.js'
import { checkPinned, provision as send } from '../../operator/provision.js'
import { type CheckFlags, readCheckFlags } from '../flags/check-flags.js'
import { assignments } from '../flags/flag-values.js'
import { readKeyFlag } from '../flags/key-file.js'
import { type KeyFlags, readKeyFlags } from '../flags/key-flags.js'
import { print, reportFailure } from '../output/print.js'

type Flags = CheckFlags &
  KeyFlags & {
    readonly operatorKey?: string
    readonly secret?: string[]
    readonly secretEnv?: string[]
    readonly parameter?: string[]
    readonly storeKey?: string
    readonly config?: string
    readonly signer: string
  }

const usage = (message: string): CodedError => new CodedError('USAGE', message)
const readSecret = (path: string, what: string): Promise<Buffer> =>
  readUserFile(path, what, PROVISION_LIMITS.valueBytes)

const FORM = '<module>.<name>=…'

async function readValues(flags: Flags): Promise<Record<string, Uint8Array | string>> {
  const values = new Map<string, Uint8Array | string>()
  const add = (name: string, value: Uint8Array | string): void => {
    if (values.has(name)) throw usage(`"${name}" is given twice.`)
    values.set(name, value)
  }
  if (flags.storeKey !== undefined) add(STORE_KEY_NAME, await readSecret(flags.storeKey, 'store key'))
  for (const [name, value] of assignments('--parameter', FORM, flags.parameter)) add(name, value)
  for (const [name, file] of assignments('--secret', FORM, flags.secret)) {
    // What was meant as a path may be the secret itself, so it is not repeated.
    if (file !== '-' && !existsSync(file))
      throw usage(`The file for "${name}" does not exist. --secret takes a file; see also --secret-env.`)
    add(name, await readSecret(file, 'secret file'))
  }
  for (const [name, variable] of assignments('--secret-env', FORM, flags.secretEnv)) {
    const value = process.env[variable]
    if (value === undefined) throw usage(`The variable for "${name}" is not set.`)
    add(name, value)
  }
  const configured = flags.config === undefined ? undefined : await fromCommitBoost(flags.config)({ isMeasured: true })
  for (const [name, value] of Object.entries((await configured?.values?.()) ?? {})) add(name, value)
  const keys = await readKeyFlags(flags)
  if (keys !== undefined) add(`${flags.signer}.${KEYSTORES_SECRET}`, keys)
  return Object.fromEntries(values)
}

export async function provision(url: string, flags: Flags): Promise<void> {
  const checks = await readCheckFlags(flags)
  checkPinned(checks)
  const outcome = await send(url, {
    ...checks,
    operator: await readKeyFlag(flags.operatorKey, '--operator-key', 'REDOUBT_OPERATOR_KEY'),
    values: await readValues(flags),
  })
  const { workloadId, results } = outcome
  const taken = results
    .filter(({ error }) => !error)
    .map(({ name, note }) => `Provisioned ${name}${note ? `: ${note}` : ''}`)
  const errors = results.flatMap(({ error }) => error ?? [])
  const [first] = errors
  if (!first) return print(outcome, flags, () => taken)
  if (!flags.json && taken.length > 0) print(outcome, flags, () => taken)
  const messages = errors.map(({ message }) => message).join('\n')
  reportFailure(new CodedError(first.code, messages), flags.json, { workloadId, results })
}
