import { type Command, Option } from 'commander'

export const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value]

export function command(parent: Command, usage: string, description: string): Command {
  return parent.command(usage).description(description).option('--json', 'print the result as JSON')
}

export function logLevelOption(): Option {
  return new Option('--log-level <level>', 'the least that is logged').choices(['debug', 'info', 'warn', 'error'])
}
