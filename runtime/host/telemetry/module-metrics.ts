import { type Metric, Registry } from 'prom-client'
import * as z from 'zod'
import { escapeControls } from '../../../base/escape-controls.js'
import { fieldOf } from '../../../base/fields.js'

const MAX_SAMPLES = 10_000

const identifier = z.string().regex(/^[a-zA-Z_:][a-zA-Z0-9_:]{0,199}$/)
const labelName = z.string().regex(/^[a-zA-Z_][a-zA-Z0-9_]{0,199}$/)

/** prom-client's own JSON form. */
const reportSchema = z.array(
  z.object({
    name: identifier.refine((name) => !name.startsWith('redoubt_')),
    help: z.string().max(1024),
    type: z.enum(['counter', 'gauge', 'histogram']),
    values: z.array(
      z.object({
        metricName: identifier.optional(),
        value: z.custom<number>((value) => typeof value === 'number'),
        labels: z.record(labelName, z.union([z.string().max(1024), z.number(), z.boolean()]).optional()),
      }),
    ),
  }),
)

export type MetricFamily = z.output<typeof reportSchema>[number]

function samplesIn(family: unknown): number {
  const values = fieldOf(family, 'values')
  return 1 + (Array.isArray(values) ? values.length : 0)
}

/** Checks what a module reported, and labels it with the module's name so that it can speak for no other. */
export function acceptReport(module: string, report: unknown, redact: (text: string) => string): MetricFamily[] {
  if (Array.isArray(report) && report.reduce((sum: number, family) => sum + samplesIn(family), 0) > MAX_SAMPLES) {
    throw new Error(`it has more than the limit of ${MAX_SAMPLES} samples`)
  }
  const { data } = reportSchema.safeParse(report)
  if (!data) throw new Error('a name, label or value is not valid')
  // The text format has its own escape for a line end.
  const clean = (text: string): string => escapeControls(redact(text), '\n')
  return data.map((family) => ({
    ...family,
    help: clean(family.help),
    values: family.values
      .filter(({ metricName }) => !metricName || /^_(bucket|sum|count)$/.test(metricName.replace(family.name, '')))
      .filter(({ metricName }) => !metricName || metricName.startsWith(family.name))
      .map((sample) => {
        const labels = Object.entries(sample.labels).map(([name, value]) => [name, clean(String(value ?? ''))])
        return { ...sample, labels: { ...Object.fromEntries(labels), module } }
      }),
  }))
}

/** Prometheus text. Modules may share a name. If they disagree on its type it has none, so neither can hide the other. */
export function renderFamilies(families: readonly MetricFamily[]): Promise<string> {
  const merged = new Map<string, Omit<MetricFamily, 'type'> & { type: string }>()
  for (const family of families) {
    const former = merged.get(family.name) ?? { ...family, values: [] }
    const type = former.type === family.type ? family.type : 'untyped'
    merged.set(family.name, { ...former, type, values: former.values.concat(family.values) })
  }
  const registry = new Registry()
  // The registry's keys are those of a plain object, so a module's names, such as "constructor", stay out of them.
  for (const [index, family] of [...merged.values()].entries()) {
    registry.registerMetric({ name: `family${index}`, get: async () => family } as unknown as Metric)
  }
  return registry.metrics()
}
