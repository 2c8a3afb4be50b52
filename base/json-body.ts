/** Every value inside an array or object follows one of these, so their count bounds what parsing allocates. */
const OPENERS = [...Buffer.from(',[{')]

/** A few megabytes of `[{},{},…]` would stall the parser for seconds, so the values are counted first. */
export function parseJson(body: Buffer, maxValues: number): unknown {
  let values = 0
  for (const opener of body.length > maxValues ? OPENERS : []) {
    for (let at = body.indexOf(opener); at !== -1; at = body.indexOf(opener, at + 1)) {
      if (++values > maxValues) throw new RangeError(`it has more than the limit of ${maxValues} JSON values`)
    }
  }
  return JSON.parse(body.toString())
}
