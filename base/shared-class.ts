/**
 * Each entry point, the host and every module bundle their own copy of a class. This makes `instanceof` hold between
 * all the copies that pass the same `name`. A subclass is checked in the ordinary way, unless it calls this too.
 */
export function shareAcrossBundles(shared: { readonly prototype: object }, name: string): void {
  const mark = Symbol.for(`redoubt.${name}`)
  Object.defineProperty(shared.prototype, mark, { value: true })
  Object.defineProperty(shared, Symbol.hasInstance, {
    value(this: object, value: unknown): boolean {
      if (this !== shared) return Function.prototype[Symbol.hasInstance].call(this, value)
      return typeof value === 'object' && value !== null && mark in value
    },
  })
}
