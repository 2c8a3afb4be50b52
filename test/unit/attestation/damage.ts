import fc from 'fast-check'

export const bytes = (maxLength: number, minLength = 0) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array))

/** Noise, and `sample` with a few bytes overwritten, inserted or removed, or its end cut off. */
export function damaged(sample: Buffer): fc.Arbitrary<Buffer> {
  const offset = fc.nat(sample.length)
  const overwrite = fc.tuple(offset, bytes(4)).map(([at, patch]) => [at, patch.length, patch] as const)
  const edits = fc.array(fc.oneof(overwrite, fc.tuple(offset, fc.nat(8), bytes(8))), { minLength: 1, maxLength: 3 })
  const edited = edits.map((list) =>
    list.reduce((old, [at, cut, patch]) => Buffer.concat([old.subarray(0, at), patch, old.subarray(at + cut)]), sample),
  )
  return fc.oneof(
    { arbitrary: edited, weight: 6 },
    offset.map((end) => sample.subarray(0, end)),
    bytes(700),
  )
}
