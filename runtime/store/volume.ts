import { codeOf } from '../../base/coded-error.js'

/** The files that were set aside together: what `takeBack` knows them by, and the start of one of them. */
export type AsideFile = { readonly set: string; readonly start: Uint8Array }

/**
 * Where the stores' files lie: a folder, a bare disk, or the parent machine. It sees only ciphertext, and is trusted
 * for nothing. Every change has survived a power cut by the time it resolves. Callers make one call at a time for each file.
 */
export type Volume = {
  /** The most room that one more byte in a file can take. */
  readonly unitBytes: number
  /** What was wrong with it when it was opened, for the log. */
  readonly warning?: string | undefined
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
  /** Moves every file out of the way, and says where to. If their key is lost, it may delete them and say nothing. */
  setAside(isKeyLost: boolean): Promise<string | null>
  /** The first `length` bytes of each file of this name that was set aside, the latest first. */
  findAside(name: string, length: number): Promise<AsideFile[]>
  /** Undoes a `setAside`, on a volume with no files. */
  takeBack(set: string): Promise<void>
  close(): Promise<void>
}

/** Whether a volume has failed for want of room. */
export function isNoRoom(error: unknown): boolean {
  return ['ENOSPC', 'EDQUOT', 'STORE_FULL'].includes(codeOf(error) ?? '')
}
