import { CodedError } from '../../../base/coded-error.js'

export function whole(flag: string, text: string | undefined, least = 0): number | undefined {
  if (text !== undefined && !(/^\d{1,15}$/.test(text) && Number(text) >= least))
    throw new CodedError('USAGE', `${flag} is "${text}"; it must be a whole number, from ${least}.`)
  return text === undefined ? undefined : Number(text)
}
