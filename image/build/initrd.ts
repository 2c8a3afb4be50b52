// The files of an image, as three archives that the kernel unpacks in turn.

import { canonicalJson, type Json } from '../../base/canonical-json.js'
import { readFolder } from '../../runtime/host/measurement/files.js'
import type { Plan } from '../../runtime/host/plan.js'
import { INIT_FOLDER } from '../../runtime/plan/build-folder.js'
import { KOFFI } from '../../runtime/sandbox/koffi-binary.js'
import { GUEST_FILES } from '../../runtime/sandbox/launch-plan.js'
import { type CpioEntry, writeCpio } from '../formats/cpio.js'
import { writeStarter } from '../formats/starter.js'
import { type Description, PATHS } from '../init/description.js'
import type { Kernel } from './inputs/kernel.js'

type Entries = Iterable<readonly [path: string, entry: CpioEntry]>

const FIXED: Readonly<Record<string, CpioEntry>> = {
  '/init': { bytes: writeStarter([PATHS.node, PATHS.loader], [PATHS.node, `${PATHS.init}/init.js`]), mode: 0o500 },
  '/dev/console': { device: [5, 1] },
  '/dev/null': { device: [1, 3] },
  '/etc/hosts': { bytes: '127.0.0.1 localhost\n::1 localhost\n' },
  '/etc/nsswitch.conf': { bytes: 'hosts: files dns\n' },
  [`${PATHS.runtime}/package.json`]: { bytes: '{"type":"module"}\n' },
  // In place of koffi's own loader, which only picks the binary.
  [`${PATHS.runtime}/node_modules/koffi/index.js`]: { bytes: `module.exports = require('${KOFFI.package}')\n` },
  [`${PATHS.runtime}/node_modules/${KOFFI.package}/index.js`]: {
    bytes: `module.exports = require('./${KOFFI.file}')\n`,
  },
}

function archive(entries: Entries): Buffer {
  return writeCpio(new Map([...entries].map(([path, entry]) => [path.slice(1), entry])))
}

function under(folder: string, files: Iterable<readonly [string, Uint8Array]>): Entries {
  return [...files].map(([path, bytes]) => [folder + path, { bytes }])
}

/** All that is the same for every manifest. */
export async function runtimeArchive(
  system: ReadonlyMap<string, Buffer>,
  { drivers }: Kernel,
  runtime: Plan['runtime'],
): Promise<Buffer> {
  // The host finds koffi's binary where npm would have put it.
  const host = [...runtime.files].map(([path, bytes]): [string, Uint8Array] => [
    path === `guest/${GUEST_FILES.addon}` ? `node_modules/${KOFFI.package}/${KOFFI.file}` : path,
    bytes,
  ])
  return archive([
    ...Object.entries(FIXED),
    ...under('', system),
    ...under(`${PATHS.drivers}/`, drivers),
    ...under(`${PATHS.runtime}/`, host),
    ...under(`${PATHS.init}/`, await readFolder(INIT_FOLDER)),
  ])
}

export function modulesArchive(modules: Plan['modules']): Buffer {
  return archive(modules.flatMap(({ name, files }) => [...under(`${PATHS.modules}/${name}/`, files)]))
}

/** Stays uncompressed, so that it can be read from the end of an image. */
export function descriptionArchive(description: Description): Buffer {
  return archive([[PATHS.description, { bytes: canonicalJson(JSON.parse(JSON.stringify(description)) as Json) }]])
}
