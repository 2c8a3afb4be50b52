import { CodedError } from '../../../base/coded-error.js'
import { parseSize } from '../../../runtime/plan/manifest/schema.js'

/** `form` says in the error what the flag takes. */
export function assignments(flag: string, form: string, list: readonly string[] = []): [name: string, value: string][] {
  return list.map((text) => {
    const at = text.indexOf('=')
    if (at < 1) throw new CodedError('USAGE', `${flag} takes ${form}. See --help.`)
    return [text.slice(0, at), text.slice(at + 1)]
  })
}

/** QEMU's `4G` means gibibytes, and so it does here. */
export function readMemoryFlag(text: string | undefined): number | undefined {
  const bytes = text === undefined ? undefined : parseSize(text.replace(/([MG])$/, '$1iB'))
  if (bytes === undefined || bytes >= 2 ** 28) return bytes
  throw new CodedError('USAGE', `--memory is "${text}"; it must be a size from 256MiB, such as 4GiB.`)
}
