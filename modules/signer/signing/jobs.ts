// Jobs cross to a thread as one buffer, which costs far less than cloning an object for each.
import type { Hex } from 'redoubt/module'
import { type Key, signRoot } from '../keys/schemes.js'

const JOB = { isEcdsa: 0, secret: 1, root: 33, end: 65 } as const

export type Job = { readonly key: Key; readonly root: Uint8Array }

export function packJobs(jobs: readonly Job[]): Uint8Array {
  const bytes = new Uint8Array(jobs.length * JOB.end)
  for (const [at, { key, root }] of jobs.entries()) {
    bytes[at * JOB.end + JOB.isEcdsa] = Number(key.scheme === 'ecdsa')
    bytes.set(key.secret, at * JOB.end + JOB.secret)
    bytes.set(root, at * JOB.end + JOB.root)
  }
  return bytes
}

export function signJobs(bytes: Uint8Array): Hex[] {
  return Array.from({ length: bytes.length / JOB.end }, (_, at) => {
    const job = bytes.subarray(at * JOB.end, (at + 1) * JOB.end)
    return signRoot(job[JOB.isEcdsa] ? 'ecdsa' : 'bls', job.subarray(JOB.secret, JOB.root), job.subarray(JOB.root))
  })
}
