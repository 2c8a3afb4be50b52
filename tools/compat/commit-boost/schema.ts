// Commit-Boost's file. What the modules' own settings check is passed through, and checked there.
import * as z from 'zod'
import { levelNamed } from '../log-levels.js'

const MAX_MODULES = 1024

const host = z.string().default('127.0.0.1')
const port = z.int().min(0).max(65_535)
const path = z.string().min(1)
const docker = z.unknown().optional()

const refused = (what: string) =>
  z.never(`is not supported: the signer holds its keys itself, and cannot use ${what}. Use [signer.local]`).optional()

const level = z
  .string()
  .transform(levelNamed)
  .pipe(z.enum(['debug', 'info', 'warn', 'error'], 'must be trace, debug, info, warn or error'))
  .default('info')

const format = z.preprocess(
  (name) => (typeof name === 'string' ? name.toLowerCase() : name),
  z.enum(['lighthouse', 'teku', 'lodestar', 'prysm', 'nimbus']),
)

const isOneOf = (first: string, second: string[]) => (table: object) =>
  [[first], second].some((keys) => Object.keys(table).sort().join() === keys.toSorted().join())

const local = z.strictObject({
  loader: z
    .strictObject({ key_path: path, format, keys_path: path, secrets_path: path })
    .partial()
    .refine(
      isOneOf('key_path', ['format', 'keys_path', 'secrets_path']),
      'needs key_path, or format, keys_path and secrets_path',
    ),
  store: z
    .strictObject({ proxy_dir: path, keys_path: path, secrets_path: path })
    .partial()
    .refine(isOneOf('proxy_dir', ['keys_path', 'secrets_path']), 'needs proxy_dir, or keys_path and secrets_path')
    .optional(),
})

const signer = z.looseObject({
  dirk: refused('Dirk'),
  remote: refused('a remote one'),
  docker_image: docker,
  host,
  port: port.default(20_000),
  tls_mode: z
    .discriminatedUnion(
      'type',
      [z.strictObject({ type: z.literal('insecure') }), z.strictObject({ type: z.literal('certificate'), path })],
      'must be "insecure" or "certificate"',
    )
    .optional(),
  local,
})

const module = z.looseObject({
  id: z.string().min(1),
  type: z.enum(['commit', 'Commit'], 'must be "commit", the only type that is supported'),
})

export const fileSchema = z.strictObject({
  chain: z.union([z.string(), z.looseObject({})], 'must be given, as a name or a table'),
  pbs: z
    .looseObject({ docker_image: docker, with_signer: z.boolean().optional(), host, port: port.default(18_550) })
    .prefault({}),
  relays: z.array(z.looseObject({})).default([]),
  mux: z.array(z.looseObject({})).optional(),
  signer: signer.optional(),
  modules: z.array(module).max(MAX_MODULES, `has more than the limit of ${MAX_MODULES}`).default([]),
  metrics: z
    .strictObject({
      enabled: z.boolean().default(true),
      host,
      start_port: port.default(10_000),
      prometheus_config: docker,
      use_grafana: docker,
      use_cadvisor: docker,
    })
    .optional(),
  logs: z
    .strictObject({
      stdout: z
        .strictObject({
          enabled: z.boolean().default(true),
          level,
          use_json: z.boolean().optional(),
          color: z.boolean().optional(),
        })
        .prefault({}),
      file: z
        .strictObject({
          enabled: z.boolean().default(false),
          level,
          use_json: z.boolean().optional(),
          dir_path: path.default('/var/logs/commit-boost'),
          max_files: z.int().positive().optional(),
        })
        .prefault({}),
    })
    .prefault({}),
})

export type CommitBoostFile = z.output<typeof fileSchema>
export type SignerTable = z.output<typeof signer>
