// What an enclave trusts, by the build's own record and by what a running host has loaded.
import { readdirSync, readFileSync } from 'node:fs'
import { basename, join } from 'node:path'
import { expect, test } from 'vitest'
import { manifestFile, runHost } from '../../support/commands.js'
import { manifestOf } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'

const read = (path) => readFileSync(join(ROOT, path), 'utf8')
const record = JSON.parse(read('dist/host-record.json'))
const sourcesOf = (files) => Object.assign({}, ...[...files].map((file) => record[file].sources))
const matching = (files, pattern) => Object.keys(sourcesOf(files)).filter((source) => pattern.test(source))

const FLEET = /^runtime\/fleet\//
const CLIENT_CHECKS = /^attestation\/(verifier\.ts|tls\/client|policy\/)/
const SIMULATORS = /^attestation\/simulator\//
const DEVELOPMENT = /^runtime\/(host\/local-configuration|sandbox\/no-sandbox)\.ts/
const OTHER_PLATFORMS = {
  tdx: /^attestation\/(azure|nitro|platform\/(azure|tpm|nsm))/,
  'azure-tdx': /^attestation\/(nitro|platform\/(tdx|nsm))/,
  nitro: /^attestation\/(azure|tdx|collateral|platform\/(azure|tpm|tdx))/,
}

/** Whatever the image's host could load on demand counts, unless it starts at a source that `unused` matches. */
function loadedByImage(unused) {
  const files = new Set(['image-host.js'])
  for (const file of files) {
    const wanted = record[file].onDemand.filter((each) => !unused.some((pattern) => pattern.test(record[each].entry)))
    for (const next of [...record[file].imports, ...wanted]) files.add(next)
  }
  return files
}

// An image keeps its store on a disk or with the parent. Azure has no parent, and Nitro has no disk.
const UNUSED_BY_STORE = { disk: /^runtime\/parent\/parent\.ts/, parent: /^image\/init\/store-disk\.ts/ }

test.each([
  ['tdx', 'disk'],
  ['tdx', 'parent'],
  ['azure-tdx', 'disk'],
  ['nitro', 'parent'],
])(
  "on %s with its store on the %s, an image's host with no fleet and no checked clients loads at most 13,000 lines",
  (platform, store) => {
    const unused = [FLEET, CLIENT_CHECKS, SIMULATORS, DEVELOPMENT, OTHER_PLATFORMS[platform], UNUSED_BY_STORE[store]]
    const files = loadedByImage(unused)
    for (const pattern of unused) expect(matching(files, pattern)).toEqual([])
    expect(
      matching(files, /^(runtime\/sandbox\/linux-sandbox|attestation\/platform\/(tdx|azure|nsm)-device)\.ts/),
    ).toHaveLength(2)
    expect(Object.values(sourcesOf(files)).reduce((sum, lines) => sum + lines)).toBeLessThanOrEqual(13_000)
  },
)

test('the measured host holds no planning, no tool, no Ethereum and no module', () => {
  expect(readdirSync(join(ROOT, 'dist/host')).sort()).toEqual([...Object.keys(record), 'guest'].sort())
  const outside = /^(runtime\/plan|image\/(build|measure|qemu|deploy)|tools|ethereum|modules)\//
  expect(matching(Object.keys(record), outside)).toEqual([])
})

/** The files of the host's bundle that a real run has loaded by the time that it stops. */
async function loadedByRun(manifest) {
  const coverage = folderWith()
  const host = await runHost(manifestFile(manifest), { env: { NODE_V8_COVERAGE: coverage } })
  host.child.kill('SIGTERM')
  await host.exited
  const reports = readdirSync(coverage).map((file) => JSON.parse(readFileSync(join(coverage, file), 'utf8')))
  const urls = reports.flatMap(({ result }) => result.map(({ url }) => url))
  return urls.filter((url) => url.includes('/dist/host/')).map((url) => basename(url))
}

test('a running host loads the fleet and the verifier only if its manifest uses them', async () => {
  const plain = await loadedByRun(manifestOf({}))
  expect(matching(plain, /^runtime\/host\/assembly\.ts/)).toHaveLength(1)
  for (const pattern of [FLEET, CLIENT_CHECKS, DEVELOPMENT, OTHER_PLATFORMS.tdx])
    expect(matching(plain, pattern)).toEqual([])
  const inFleet = await loadedByRun(manifestOf({}, { fleet: { listen: '127.0.0.1:0' } }))
  for (const pattern of [FLEET, CLIENT_CHECKS]) expect(matching(inFleet, pattern)).not.toEqual([])
})

test("the threat model lists exactly the libraries that the build put into an enclave's host", () => {
  const [, section] = /^## Libraries\n(.*?)^## /ms.exec(read('docs/threat-model.md'))
  const listed = [...section.matchAll(/^\|.*?\|(.*)\|$/gm)].flatMap(
    ([, cell]) => cell.match(/(?<=`)[\w@/.-]+(?=`)/g) ?? [],
  )
  const bundled = JSON.parse(read('dist/parts.json')).libraries.host.map(({ name }) => name)
  expect(listed.sort()).toEqual([...new Set([...bundled, 'koffi'])].sort())
})
