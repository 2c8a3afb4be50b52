// A CycloneDX 1.6 bill of materials. It has no time and no random serial number, so that it is reproducible too.

import type { Workload } from '../../attestation/module-events.js'
import type { Hex } from '../../base/bytes.js'
import type { Library, Parts } from './inputs/binaries.js'
import { nameOf, type Pin } from './inputs/lock.js'

export type Materials = {
  readonly workload: Workload
  /** SHA-256 of the UKI or EIF. */
  readonly imageHash: Hex
  readonly properties: Readonly<Record<string, string>>
  readonly pins: readonly (readonly [role: string, pin: Pin])[]
  readonly parts: Parts
  /** For each built-in module in the manifest, what it `use`s. */
  readonly builtIns: ReadonlyMap<string, string>
}

type Component = { readonly 'bom-ref': string; readonly [field: string]: unknown }

const npmUrl = ({ name, version }: Library): string => `pkg:npm/${name.replace('@', '%40')}@${version}`

function hashes(hash: string): object[] {
  const [algorithm = '', content] = hash.replace(/^0x/, 'sha256:').split(':')
  return [{ alg: algorithm.replace('sha', 'SHA-'), content }]
}

function properties(values: Readonly<Record<string, string>>): object[] {
  return Object.entries(values).map(([name, value]) => ({ name: `redoubt:${name}`, value }))
}

function ofPin([role, pin]: Materials['pins'][number]): Component {
  const type =
    ({ kernel: 'operating-system', stub: 'firmware', node: 'platform' } as Record<string, string>)[role] ?? 'library'
  const shared = { hashes: hashes(pin.hash), properties: properties({ role }) }
  if (pin.source === 'file')
    return { 'bom-ref': `file:${role}:${nameOf(pin)}`, type: 'file', name: nameOf(pin), ...shared }
  const { name, version } = pin
  const purl =
    pin.source === 'npm'
      ? npmUrl(pin)
      : `pkg:deb/debian/${encodeURIComponent(name)}@${encodeURIComponent(version)}?arch=amd64`
  return { 'bom-ref': purl, type, name, version, purl, ...shared }
}

function ofLibrary(library: Library): Component {
  const { name, version, license } = library
  const purl = npmUrl(library)
  return {
    'bom-ref': purl,
    type: 'library',
    name,
    version,
    purl,
    ...(license && { licenses: [{ expression: license }] }),
  }
}

export function writeSbom({ workload, imageHash, pins, parts, builtIns, ...materials }: Materials): string {
  const { runtime, manifest, modules } = workload
  const bundled = (part: string | undefined): Component[] => (parts.libraries[part ?? ''] ?? []).map(ofLibrary)
  const own: [Component, Component[]][] = [
    [
      {
        'bom-ref': 'redoubt',
        type: 'application',
        name: 'redoubt',
        version: runtime.version,
        properties: properties({ hash: runtime.hash }),
      },
      bundled('host'),
    ],
    ...modules.map(({ name, hash }): [Component, Component[]] => [
      { 'bom-ref': `module:${name}`, type: 'application', name, properties: properties({ role: 'module', hash }) },
      bundled(builtIns.get(name)),
    ]),
  ]
  const top = [...pins.map(ofPin), ...own.map(([component]) => component)]
  // A package that is both pinned and bundled is listed once, with its hash.
  const components = new Map([...own.flatMap(([, inside]) => inside), ...top].map((each) => [each['bom-ref'], each]))
  const dependency = (ref: string, on: readonly Component[]): object => ({
    ref,
    dependsOn: [...new Set(on.map((each) => each['bom-ref']))],
  })
  const uuid = imageHash.slice(2).replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-8$4-$5')
  const bom = {
    bomFormat: 'CycloneDX',
    specVersion: '1.6',
    serialNumber: `urn:uuid:${uuid}`,
    version: 1,
    metadata: {
      tools: { components: [{ type: 'application', name: 'redoubt', version: runtime.version }] },
      component: {
        'bom-ref': 'image',
        type: 'firmware',
        name: manifest.name,
        hashes: hashes(imageHash),
        properties: properties(materials.properties),
      },
    },
    components: [...components].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, component]) => component),
    dependencies: [
      dependency('image', top),
      ...own.map(([component, inside]) => dependency(component['bom-ref'], inside)),
    ],
  }
  return `${JSON.stringify(bom, undefined, 2)}\n`
}
