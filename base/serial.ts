/** Starts `work` once all earlier work has settled, and gives its result. */
export type Serial = <Result>(work: () => Result | Promise<Result>) => Promise<Result>

/**
 * A lock: work runs one piece at a time, in the order of asking. A failure reaches its own caller and no other.
 *
 * @example
 * const inTurn = serial()
 * await inTurn(async () => store.put('count', ((await store.get<number>('count')) ?? 0) + 1))
 */
export function serial(): Serial {
  let last: Promise<unknown> = Promise.resolve()
  const ignore = (): void => {}
  return (work) => {
    const result = last.then(work)
    last = result.then(ignore, ignore)
    return result
  }
}
