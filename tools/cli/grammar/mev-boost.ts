import { type Command, Option } from 'commander'
import { FLAGS, type Flag, type MevBoostFlags } from '../../compat/mev-boost/flag-table.js'

/** Go's programs take `-flag` for `--flag`. */
export function withDoubleDashes(args: readonly string[]): string[] {
  return args.map((arg) => (args[0] === 'pbs' && /^-[a-z][a-z-]+(=|$)/.test(arg) ? `-${arg}` : arg))
}

/** Adds mev-boost's flags to a command, and gives the function that reads them once it is parsed. */
export function addMevBoostFlags(command: Command): () => MevBoostFlags {
  const options = Object.entries<Flag>(FLAGS).map(([name, { env, help, value, alias }]) => {
    const names = alias ? `--${alias}, --${name}` : `--${name}`
    const option = new Option(`${names} ${value ? `<${value}>` : '[bool]'}`, `${help} [$${env}]`)
    if (alias) option.argParser((more: string, earlier: string[] = []) => [...earlier, more])
    command.addOption(option)
    return [name, option.attributeName()] as const
  })
  return () => Object.fromEntries(options.map(([name, key]) => [name, command.getOptionValue(key)]))
}
