/** Those of `wanted`, each `name:type{labels}`, for which Prometheus's `text` has no sample of that type and labels. */
export function findMissingMetrics(wanted, text, furtherLabels = []) {
  const lines = text.split('\n')
  return wanted.filter((metric) => {
    const [, name, type, list] = /^(\w+):(\w+)\{(.*)\}$/.exec(metric)
    const labels = [...list.split(',').filter(Boolean), ...furtherLabels]
    const sample = new RegExp(`^${name}${type === 'histogram' ? '_count' : ''}[{ ]`)
    const hasLabels = (line) => labels.every((label) => new RegExp(`[{,]${label}="`).test(line))
    return !lines.includes(`# TYPE ${name} ${type}`) || !lines.some((line) => sample.test(line) && hasLabels(line))
  })
}
