/** Where checked things are kept: a Map that lives for one call, or a bounded cache that lives with a verifier. */
export type Store<T> = { get(key: string): T | undefined; set(key: string, value: T): unknown }

/** `key` must cover everything that `compute` reads. What throws is not kept. */
export function remember<T>(store: Store<T>, key: string, compute: () => T): T {
  const known = store.get(key)
  if (known !== undefined) return known
  const value = compute()
  store.set(key, value)
  return value
}
