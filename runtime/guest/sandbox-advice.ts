// What the sandbox forbids, and what to do instead. The build warns with these words, and a running module hears them.

export const ADVICE = {
  write: 'A module cannot write files: grant it store = true, and use context.store',
  process: 'A module cannot start processes: give the program its own entry, with program = "./binary"',
  listen: 'A module cannot open a port itself: grant it listen.<name>, and pass the server to context.network.listen',
  datagram: 'A module has no UDP, and resolves no names: grant it connect = ["host:port"], and the host resolves them',
  environment: 'process.env is empty in a module: use config, or grant it secrets = ["name"]',
} as const

export const FILE_WRITERS = ['writeFile', 'appendFile', 'createWriteStream', 'mkdir', 'mkdtemp', 'copyFile'] as const

/** By the name of Node's own module. */
export const FORBIDDEN_IMPORTS: Readonly<Record<string, string>> = {
  child_process: ADVICE.process,
  cluster: ADVICE.process,
  dgram: ADVICE.datagram,
  dns: ADVICE.datagram,
  'dns/promises': ADVICE.datagram,
}

const PATTERNS: readonly (readonly [RegExp, string])[] = [
  ...Object.entries(FORBIDDEN_IMPORTS).map(
    ([name, advice]) => [new RegExp(`(from|import|require)\\W{1,3}(node:)?${name}['"]`), advice] as const,
  ),
  [new RegExp(`\\b(${FILE_WRITERS.join('|')})(Sync)?\\(`), ADVICE.write],
  [/(?<!network)\.listen\(\s*(\d|\{|[\w.]*port\b)/i, ADVICE.listen],
  [/\bprocess\.env\b/, ADVICE.environment],
]

export type Finding = { readonly line: number; readonly advice: string; readonly target?: string }

/** Reads the text only, so it can miss a use, or see one in a string. `target` is an address that needs a grant. */
export function findForbidden(source: string): Finding[] {
  return source.split('\n').flatMap((text, at): Finding[] => {
    if (/^\s*(\/\/|\/?\*|import type)/.test(text)) return []
    const url = /\b(?:fetch|http|webSocket|WebSocket)\(\s*['"`]((?:http|ws)s?:\/\/[\w.:[\]-]+)[/?'"`]/.exec(text)?.[1]
    return [
      ...PATTERNS.filter(([pattern]) => pattern.test(text)).map(([, advice]) => ({ line: at + 1, advice })),
      ...(url ? [{ line: at + 1, advice: 'A module reaches only what it is granted', target: url }] : []),
    ]
  })
}
