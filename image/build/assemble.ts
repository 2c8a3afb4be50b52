// From an image's parts to the files that each target boots.
import { sha256 } from '../../base/bytes.js'
import { padded } from '../../base/struct.js'
import { VERSION } from '../../runtime/host/version.js'
import { gzip, zstd } from '../formats/compress.js'
import { writeEif } from '../formats/eif.js'
import { writeGcpArchive } from '../formats/gcp-archive.js'
import { writeDisk } from '../formats/gpt.js'
import type { Sparse } from '../formats/sparse.js'
import { writeUki } from '../formats/uki.js'
import { writeVhd } from '../formats/vhd.js'
import { type Description, SIMULATOR_PARAMETER } from '../init/description.js'
import { stemOf } from './folder.js'
import { descriptionArchive } from './initrd.js'
import type { Kernel } from './inputs/kernel.js'

export type ImageParts = {
  readonly name: string
  readonly description: Description
  readonly kernel: Kernel
  /** Undefined for Nitro. */
  readonly stub: Buffer | undefined
  readonly runtime: Buffer
  readonly modules: Buffer
}

export type Assembled = {
  /** The UKI or EIF. */
  readonly image: Buffer
  readonly commandLine: string
  readonly files: Readonly<Record<string, Sparse | Buffer>>
}

export async function assemble({ name, description, kernel, stub, ...archives }: ImageParts): Promise<Assembled> {
  const { target, simulator } = description
  const stem = stemOf(simulator)
  // AWS's specification names only gzip. The kernel looks for each archive at a multiple of four bytes.
  const pack = async (archive: Buffer): Promise<Buffer> => padded(stub ? await zstd(archive) : gzip(archive), 4)
  const first = await pack(archives.runtime)
  const second = Buffer.concat([await pack(archives.modules), descriptionArchive(description)])
  // The simulator sees nothing of the boot but the command line, and its workload ID must follow the whole image.
  const mark = (): string => SIMULATOR_PARAMETER + sha256(sha256(kernel.bytes), first, second).toString('hex')
  const commandLine = simulator ? `${description.commandLine} ${mark()}` : description.commandLine

  if (!stub) {
    const metadata = {
      ImageName: simulator ? `${name} (simulator)` : name,
      ImageVersion: VERSION,
      BuildMetadata: {
        BuildTime: '1970-01-01T00:00:00+00:00',
        BuildTool: 'redoubt',
        BuildToolVersion: VERSION,
        OperatingSystem: 'Linux',
        KernelVersion: kernel.release,
      },
      DockerInfo: {},
      CustomMetadata: {},
    }
    const image = writeEif([
      { type: 'kernel', bytes: kernel.bytes },
      { type: 'commandLine', bytes: Buffer.from(commandLine) },
      { type: 'metadata', bytes: Buffer.from(JSON.stringify(metadata)) },
      { type: 'ramdisk', bytes: first },
      { type: 'ramdisk', bytes: second },
    ])
    return { image, commandLine, files: { [`${stem}.eif`]: image } }
  }

  const osRelease = `ID=redoubt\nNAME="Redoubt${simulator ? ' simulator' : ''}"\nVERSION_ID=${VERSION}\n`
  const image = writeUki({ stub, osRelease, commandLine, initrd: Buffer.concat([first, second]), kernel: kernel.bytes })
  const disk = writeDisk(image)
  const disks =
    target === 'azure'
      ? { [`${stem}.vhd`]: writeVhd(disk, sha256(image).subarray(0, 16)) }
      : { [`${stem}.raw`]: disk, [`${stem}.tar.gz`]: writeGcpArchive(disk) }
  return { image, commandLine, files: { [`${stem}.efi`]: image, ...disks } }
}
