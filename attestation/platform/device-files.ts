import { constants as fileConstants } from 'node:fs'
import { mkdir, open, readdir, readFile, rmdir, writeFile } from 'node:fs/promises'
import { getSystemErrorName } from 'node:util'
import { CodedError } from '../../base/coded-error.js'

/** The operations that reach the kernel. Failures carry the system's error name as `code`. */
export type DeviceFiles = {
  read(path: string): Promise<Buffer>
  /** Writes to a file that exists. */
  write(path: string, data: Uint8Array): Promise<void>
  list(path: string): Promise<string[]>
  mkdir(path: string): Promise<void>
  rmdir(path: string): Promise<void>
  /** The kernel reads and fills `argument` in place. */
  ioctl(path: string, request: number, argument: Buffer): Promise<void>
}

/** This machine's files, under `root`. */
export function systemFiles(root = ''): DeviceFiles {
  return {
    read: (path) => readFile(root + path),
    write: (path, data) => writeFile(root + path, data, { flag: fileConstants.O_WRONLY }),
    list: (path) => readdir(root + path),
    mkdir: (path) => mkdir(root + path),
    rmdir: (path) => rmdir(root + path),
    ioctl: (path, request, argument) => ioctl(root + path, request, argument),
  }
}

async function ioctl(path: string, request: number, argument: Buffer): Promise<void> {
  const file = await open(path, 'r+')
  try {
    const { default: koffi } = await import('koffi')
    const call = koffi.load(null).func('int ioctl(int fd, unsigned long request, void *argument)')
    // Called on this thread, where errno can be read. The TDX module answers both requests without asking the host.
    if (call(file.fd, request, argument) >= 0) return
    const code = getSystemErrorName(-koffi.errno())
    throw new CodedError(code, `${code}: ioctl 0x${request.toString(16)} on ${path}`)
  } finally {
    await file.close()
  }
}
