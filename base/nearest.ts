/** No known key is longer, so more of a word says nothing about which one was meant. */
const MAX_CHARACTERS = 64

/** The edit distance, whatever the case. */
export function distance(word: string, candidate: string): number {
  const letters = word.slice(0, MAX_CHARACTERS).toLowerCase()
  const others = candidate.toLowerCase()
  const row: number[] = []
  for (let at = 0; at <= others.length; at++) row.push(at)
  for (let done = 0; done < letters.length; done++) {
    let diagonal = done
    row[0] = done + 1
    for (let at = 0; at < others.length; at++) {
      const above = row[at + 1] ?? 0
      row[at + 1] = Math.min((row[at] ?? 0) + 1, above + 1, diagonal + Number(letters[done] !== others[at]))
      diagonal = above
    }
  }
  return row.at(-1) ?? 0
}

/** The first candidate with the smallest edit distance to `word`. */
export function nearest(word: string, candidates: readonly string[]): string | undefined {
  const distances = candidates.map((candidate) => distance(word, candidate))
  return candidates[distances.indexOf(distances.reduce((least, each) => Math.min(least, each), Infinity))]
}
