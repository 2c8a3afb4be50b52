import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { cpSync, existsSync, mkdirSync, readdirSync, readFileSync, statSync, utimesSync, writeFileSync } from 'node:fs'
import { homedir } from 'node:os'
import { dirname, join } from 'node:path'
import { afterAll, beforeAll, describe, expect, test } from 'vitest'
import { contentsOf } from '../../image/build/inputs/packages.js'
import { partsOf, readEif } from '../../image/formats/eif.js'
import { readUki } from '../../image/formats/uki.js'
import { manifestFile, redoubt } from '../support/commands.js'
import { folderWith, makeFolder, ROOT, removeFolder } from '../support/folders.js'
import { FOUR, OWN } from '../support/four-modules.js'
import { build, imageManifest, MACHINE, measure, SLOW } from '../support/images.js'

const { EIF_DESCRIBE_BIN = '' } = process.env
const NOBODY = 65534
const CACHE = join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'redoubt/inputs')
const run = (program, args, options = {}) =>
  execFileSync(program, args, { maxBuffer: 2 ** 30, stdio: 'pipe', ...options })
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')
const hashesOf = ({ files }) => files.map(({ name, path }) => [name, run('sha256sum', [path]).toString().split(' ')[0]])

const shared = makeFolder({ 'redoubt.toml': FOUR, 'own.js': OWN })
afterAll(() => removeFolder(shared))
const manifest = join(shared, 'redoubt.toml')
const kernel = join(shared, 'bzImage')
let four = null
let debianConfig = ''

beforeAll(async () => {
  four = await build(manifest, 'tdx', [], { out: join(shared, 'tdx') })
  const contents = await contentsOf(JSON.parse(readFileSync(four.pathOf('inputs.lock'), 'utf8')).kernel, {})
  const file = (start) => [...contents].find(([path]) => path.startsWith(start))[1]
  debianConfig = file('boot/config').toString()
  // For the tests that never boot it: Debian's kernel, with a configuration that claims all that any target needs.
  writeFileSync(kernel, file('boot/vmlinuz'))
  writeFileSync(`${kernel}.config`, `${debianConfig.replace(/=m$/gm, '=y')}CONFIG_VIRTIO_MMIO_CMDLINE_DEVICES=y\n`)
}, SLOW.timeout)

test('the image with all four built-in modules is at most 70 MB', () => {
  for (const ending of ['.efi', '.tar.gz']) expect(statSync(four.pathOf(ending)).size).toBeLessThanOrEqual(70e6)
})

describe.each(['tdx', 'azure', 'nitro'])('%s', (target) => {
  test('another folder, user, time, zone, umask and spelling of the manifest give the same bytes', SLOW, async () => {
    const flags = target === 'nitro' ? ['--kernel', kernel] : []
    const first = target === 'tdx' ? four : await build(manifest, target, flags)

    const respelt = `# A comment\n${FOUR.replace('./own.js', 'deeper/other.js')}`.replaceAll('\n', '\r\n')
    const home = folderWith({ 'project/enclave.toml': respelt, 'project/deeper/other.js': OWN })
    // Without koffi or any other addon, as on a machine that is not Linux.
    for (const path of [
      'package.json',
      'dist',
      ...['esbuild', '@esbuild', '@bokuweb'].map((each) => `node_modules/${each}`),
    ]) {
      cpSync(join(ROOT, path), join(home, 'install', path), { recursive: true })
    }
    utimesSync(join(home, 'project/deeper/other.js'), 1e9, 1e9)
    cpSync(process.execPath, join(home, 'node'))
    cpSync(CACHE, join(home, '.cache/redoubt/inputs'), { recursive: true })
    const second = await build(
      join(home, 'project/enclave.toml'),
      target,
      [...flags, '--offline', '--lock', first.pathOf('inputs.lock')],
      {
        out: join(home, 'out'),
        command: ['sh', '-c', 'umask 077; exec "$@"', 'sh', join(home, 'node'), join(home, 'install/dist/cli.js')],
        env: { HOME: home, XDG_CACHE_HOME: '', TZ: 'Asia/Tokyo', LC_ALL: 'tr_TR.UTF-8' },
        cwd: home,
        ...(process.getuid() === 0 && { uid: NOBODY, gid: NOBODY }),
      },
    )
    expect(statSync(second.files[0].path).mode & 0o777).toBe(0o600)
    expect(hashesOf(second)).toEqual(hashesOf(first))
    expect(hashesOf(first)).toEqual(first.files.map(({ name, sha256 }) => [name, sha256.slice(2)]))
  })
})

test('the kernel, the command line, a module and a setting each move a pinned register', SLOW, async () => {
  const changed = readFileSync(kernel)
  changed[changed.length >> 1] ^= 1
  const other = join(folderWith({ bzImage: changed, 'bzImage.config': readFileSync(`${kernel}.config`) }), 'bzImage')
  const registersOf = async (target, { own = OWN, config = {}, image = {}, from = kernel, flags = [] }) => {
    const file = manifestFile(imageManifest({ own: { source: './own.js', config } }, { image }), { 'own.js': own })
    const built = await build(file, target, ['--kernel', from, ...flags])
    const { workloadId, registers } = await measure(built.out, target === 'tdx' && flags.length === 0 ? MACHINE : [])
    return { workloadId, ...registers }
  }
  const changes = {
    kernel: { from: other },
    commandLine: { image: { kernel_arguments: ['nosmt'] } },
    module: { own: OWN.replace('{}', '{ console.log(1) }') },
    setting: { config: { fee: 1 } },
  }
  const moved = {}
  for (const target of ['tdx', 'azure', 'nitro']) {
    const before = await registersOf(target, {})
    for (const [name, change] of Object.entries(changes)) {
      const after = await registersOf(target, change)
      expect(after.workloadId).not.toBe(before.workloadId)
      moved[`${target} ${name}`] = Object.keys(before)
        .filter((key) => key !== 'workloadId' && after[key] !== before[key])
        .join()
    }
  }
  expect(moved).toEqual({
    'tdx kernel': 'rtmr1',
    'tdx commandLine': 'rtmr1,rtmr2',
    'tdx module': 'rtmr1,rtmr2',
    'tdx setting': 'rtmr1,rtmr2',
    'azure kernel': 'pcr4,pcr11',
    'azure commandLine': 'pcr4,pcr9,pcr11',
    'azure module': 'pcr4,pcr9,pcr11,pcr15',
    'azure setting': 'pcr4,pcr9,pcr11,pcr15',
    'nitro kernel': 'pcr0,pcr1',
    'nitro commandLine': 'pcr0,pcr1,pcr2',
    'nitro module': 'pcr0,pcr2,pcr16',
    'nitro setting': 'pcr0,pcr2,pcr16',
  })
})

test('a kernel that can extend RTMR3 gets no module log on its command line', SLOW, async () => {
  const config = join(
    folderWith({ config: `${readFileSync(`${kernel}.config`)}CONFIG_TSM_MEASUREMENTS=y\n` }),
    'config',
  )
  const built = await build(manifest, 'tdx', ['--kernel', kernel, '--kernel-config', config])
  const inspected = (await redoubt(['inspect', manifest, '--platform', 'tdx', '--json'])).json()
  expect(built.commandLine).not.toContain('redoubt.log')
  expect((await measure(built.out)).registers.rtmr3).toBe(inspected.registers.rtmr3)
  expect(four.commandLine).toContain(`redoubt.log=${inspected.registers.rtmr3.slice(2)}`)
})

test('the only program in an image is its init, and nothing names the build machine', () => {
  const { initrd } = readUki(readFileSync(four.pathOf('.efi')))
  // zstd stops at the padding after the first archive, which holds the runtime.
  const archive = run('sh', ['-c', 'zstd -dc 2>/dev/null; cat >/dev/null'], { input: initrd })
  // Where that archive needs no padding, the next one follows, which cpio leaves unread.
  const rows = run('sh', ['-c', 'cpio -tvn --quiet && cat >/dev/null'], {
    input: archive,
    env: { ...process.env, TZ: 'UTC' },
  })
    .toString()
    .trim()
    .split('\n')
  expect(rows.length).toBeGreaterThan(50)
  expect(rows.filter((row) => /^-..x/.test(row)).map((row) => row.split(' ').at(-1))).toEqual(['init'])
  expect(rows.filter((row) => !/^\S+ +1 0 +0 .* Jan {2}1 {2}1970 /.test(row))).toEqual([])
  const folders = new Set(rows.map((row) => row.split(' ').at(-1).split('/')[0]))
  expect([...folders]).toEqual(['dev', 'etc', 'init', 'lib', 'lib64', 'redoubt', 'usr'])
  expect(rows.filter((row) => /^-.* usr\//.test(row))).toHaveLength(1)
  const built = (folder) =>
    readdirSync(join(ROOT, 'dist', folder), { recursive: true }).filter((path) => /\.c?js$/.test(path))
  const scripts = rows.flatMap((row) => /^-.* redoubt\/(?!node_modules)(.*\.[cm]?js)$/.exec(row)?.[1] ?? [])
  expect(scripts.sort()).toEqual([...built('host'), ...built('init').map((path) => `init/${path}`)].sort())
  const texts = [archive, initrd, ...['sbom.cdx.json', 'inputs.lock'].map((name) => readFileSync(four.pathOf(name)))]
  for (const trace of [ROOT, shared, CACHE])
    expect(
      texts.some((bytes) => bytes.includes(trace)),
      trace,
    ).toBe(false)
})

test("other people's tools accept the disk, GCP's archive and the VHD", SLOW, async () => {
  const folder = folderWith()
  run('tar', ['-xzSf', four.pathOf('.tar.gz'), '-C', folder])
  const disk = join(folder, 'disk.raw')
  run('cmp', [disk, four.pathOf('.raw')])
  expect(statSync(disk).size % 2 ** 30).toBe(0)
  expect(run('sfdisk', ['--verify', disk]).toString()).toContain('No errors detected')
  const [{ start, size }] = JSON.parse(run('sfdisk', ['--json', disk])).partitiontable.partitions
  const partition = join(folder, 'partition')
  run('dd', [
    `if=${disk}`,
    `of=${partition}`,
    'bs=1M',
    'conv=sparse',
    'iflag=skip_bytes,count_bytes',
    `skip=${start * 512}`,
    `count=${size * 512}`,
  ])
  run('fsck.fat', ['-n', partition])
  expect(sha256(run('mtype', ['-i', partition, '::EFI/BOOT/BOOTX64.EFI']))).toBe(
    sha256(readFileSync(four.pathOf('.efi'))),
  )

  const vhd = (await build(manifest, 'azure')).pathOf('.vhd')
  const info = JSON.parse(run('qemu-img', ['info', '-f', 'vpc', '--output', 'json', vhd]))
  expect([info['virtual-size'] % 2 ** 20, statSync(vhd).size]).toEqual([0, info['virtual-size'] + 512])
})

test('the bill of materials lists each input with its hash, and each module with its libraries', () => {
  const bom = JSON.parse(readFileSync(four.pathOf('sbom.cdx.json'), 'utf8'))
  const { format: _, ...roles } = JSON.parse(readFileSync(four.pathOf('inputs.lock'), 'utf8'))
  for (const { name, version, hash } of Object.values(roles).flat()) {
    expect(bom.components.find((each) => each.name === name)).toMatchObject({
      version,
      hashes: [{ content: hash.split(':')[1] }],
    })
  }
  expect(bom.metadata.component.hashes[0].content).toBe(sha256(readFileSync(four.pathOf('.efi'))))
  const known = bom.components.map((each) => each['bom-ref'])
  expect(bom.dependencies.flatMap(({ dependsOn }) => dependsOn).filter((ref) => !known.includes(ref))).toEqual([])
  expect(bom.dependencies.find(({ ref }) => ref === 'module:builder').dependsOn).toContainEqual(
    expect.stringContaining('ethereumjs/evm@'),
  )
  expect(known).toContainEqual(expect.stringContaining('blst-linux-x64-gnu@'))
})

test.each([
  [
    "Debian's kernel for Nitro",
    'nitro',
    () => [],
    'KERNEL_UNSUITABLE',
    /lacks CONFIG_VIRTIO_MMIO=y, CONFIG_VIRTIO_MMIO_CMDLINE_DEVICES=y\..*deploy-nitro/,
  ],
  [
    'a kernel without TDX or seccomp',
    'tdx',
    (folder) => ['--kernel', kernel, '--kernel-config', join(folder, 'lacking')],
    'KERNEL_UNSUITABLE',
    /lacks CONFIG_SECCOMP_FILTER=y, CONFIG_INTEL_TDX_GUEST=y\./,
  ],
  [
    'a kernel whose modules were not given',
    'tdx',
    (folder) => ['--kernel', kernel, '--kernel-config', join(folder, 'modular')],
    'KERNEL_UNSUITABLE',
    /CONFIG_CONFIGFS_FS=m needs configfs\.ko/,
  ],
  ['a file that is no kernel', 'tdx', (folder) => ['--kernel', join(folder, 'modular')], 'INPUT_INVALID', /bzImage/],
  ['a file that is no stub', 'tdx', () => ['--stub', kernel], 'INPUT_INVALID', /systemd's stub/],
])('%s is refused by name, and nothing is written', async (_, target, flags, code, message) => {
  const folder = folderWith({
    lacking: debianConfig.replace(/^CONFIG_(INTEL_TDX_GUEST|SECCOMP_FILTER)=y/gm, ''),
    modular: debianConfig,
  })
  const out = join(folder, 'out')
  const result = await redoubt([
    'image',
    'build',
    manifest,
    '--target',
    target,
    '--out',
    out,
    '--json',
    ...flags(folder),
  ])
  expect([result.code, result.json().error]).toEqual([1, { code, message: expect.stringMatching(message) }])
  expect(existsSync(out)).toBe(false)
})

test('a new build removes the former image and its policy, and leaves the rest of the folder', SLOW, async () => {
  const out = join(folderWith(), 'image')
  cpSync(four.pathOf('.efi'), join(out, 'enclave.efi'))
  const hardware = await measure(out, MACHINE)
  mkdirSync(join(out, 'state'))
  const built = await build(manifest, 'tdx', ['--simulator'], { out })
  expect(readdirSync(out).sort()).toEqual([...built.files.map(({ name }) => name), 'state'].sort())
  expect(built.warnings).toContainEqual(expect.stringContaining('pbs.api listens on 127.0.0.1'))
  const simulated = await measure(out)
  expect([hardware.simulated, simulated.simulated, simulated.platform]).toEqual([false, true, 'sim-tdx'])
  expect(simulated.workloadId).not.toBe(hardware.workloadId)
})

test("Debian's OVMF gives the MRTDs that were computed for it elsewhere", async (context) => {
  const firmware = '/usr/share/ovmf/OVMF.fd'
  const { REDOUBT_VECTORS } = process.env
  if (!REDOUBT_VECTORS) context.skip()
  const known = JSON.parse(readFileSync(join(REDOUBT_VECTORS, 'image/index.json'), 'utf8')).withoutFile[0]
  if (sha256(readFileSync(firmware)) !== known.sha256) context.skip()
  const mrtdOf = async (version) =>
    (await measure(four.pathOf('.efi'), ['--firmware', firmware, '--qemu-version', version])).registers.mrtd
  expect([await mrtdOf('8'), await mrtdOf('9')]).toEqual([
    `0x${known.expected.mrtdTwoPass}`,
    `0x${known.expected.mrtdSinglePass}`,
  ])
})

test("on TDX, QEMU's command asks for a trust domain and its quote service", async () => {
  const flags = [
    '--accelerator',
    'tdx',
    '--boot',
    'direct',
    '--state',
    join(folderWith(), 'a,b'),
    '--print-command',
    '--forward',
    'control=127.0.0.1:443',
    '--json',
  ]
  const { command } = (await redoubt(['image', 'boot', dirname(four.pathOf('.efi')), ...flags])).json()
  const after = (flag) => command[command.indexOf(flag) + 1]
  expect(after('-netdev')).toMatch(/,hostfwd=tcp:127.0.0.1:443-10.0.2.15:\d+$/)
  expect(JSON.parse(after('-object'))).toMatchObject({
    'qom-type': 'tdx-guest',
    id: 'tdx',
    'quote-generation-socket': { port: '4050' },
  })
  expect([after('-accel'), after('-kernel')]).toEqual(['kvm', four.pathOf('.efi')])
  expect(after('-machine')).toContain('confidential-guest-support=tdx')
})

test.skipIf(!EIF_DESCRIBE_BIN)("AWS's library reads the EIF and computes the same PCRs", SLOW, async () => {
  const built = await build(manifest, 'nitro', ['--kernel', kernel])
  const theirs = JSON.parse(run(EIF_DESCRIBE_BIN, ['describe-eif', '--eif-path', built.pathOf('.eif')]))
  const { registers } = await measure(built.out)
  expect(theirs).toMatchObject({
    EifVersion: 4,
    CheckCRC: true,
    Measurements: Object.fromEntries([0, 1, 2].map((index) => [`PCR${index}`, registers[`pcr${index}`].slice(2)])),
  })
  expect(JSON.stringify(theirs)).toContain('"ImageName":"four"')
  expect(partsOf(readEif(readFileSync(built.pathOf('.eif'))), 'ramdisk')).toHaveLength(2)
  expect(statSync(built.pathOf('.eif')).size).toBeLessThanOrEqual(70e6)
})
