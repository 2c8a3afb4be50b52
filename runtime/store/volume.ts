/**
 * Where the stores' files lie: a folder, a bare disk, or the parent machine. It sees only ciphertext, and is trusted
 * for nothing. Every change has survived a power cut by the time it resolves. Callers make one call at a time for each file.
 */
export type Volume = {
  /** How messages name a file. */
  place(name: string): string
  list(): Promise<string[]>
  /** Makes or replaces a small file. A crash leaves all of it or none. */
  create(name: string, bytes: Uint8Array): Promise<void>
  /** Shorter than `length` only at the end of the file. */
  read(name: string, offset: number, length: number): Promise<Buffer>
  write(name: string, offset: number, bytes: Uint8Array): Promise<void>
  /** Never lengthens. */
  truncate(name: string, size: number): Promise<void>
  /** Replaces `to`. If it rejects, nothing was renamed, or the volume takes no more changes. */
  rename(from: string, to: string): Promise<void>
  /** A missing file is no error. */
  remove(name: string): Promise<void>
  /** Moves every file out of the way, and says where to. */
  setAside(): Promise<string>
  close(): Promise<void>
}
