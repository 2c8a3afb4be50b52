export type Row = { name: string; ours: string; baseline: string; ratio: number; target: string }

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)]
}
