/** The edit distance, whatever the case. */
export function distance(word: string, candidate: string): number {
  let row = Array.from({ length: candidate.length + 1 }, (_, at) => at)
  for (const letter of word.slice(0, 64).toLowerCase()) {
    const above = row
    row = [(above[0] ?? 0) + 1]
    for (const [at, other] of [...candidate.toLowerCase()].entries()) {
      row.push(Math.min((row[at] ?? 0) + 1, (above[at + 1] ?? 0) + 1, (above[at] ?? 0) + (letter === other ? 0 : 1)))
    }
  }
  return row.at(-1) ?? 0
}

/** The candidate with the smallest edit distance to `word`. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  return candidates.toSorted((a, b) => distance(word, a) - distance(word, b))[0]
}
