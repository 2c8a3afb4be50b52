import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import * as monitoring from '@kubernetes-models/prometheus-operator/monitoring.coreos.com/v1'
import { StatefulSet } from 'kubernetes-models/apps/v1'
import { NetworkPolicy } from 'kubernetes-models/networking.k8s.io/v1'
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1'
import { ConfigMap, Service } from 'kubernetes-models/v1'
import { inspectManifest } from 'redoubt'
import { createTdxSimulator } from 'redoubt/attestation'
import { kubernetesObjects } from 'redoubt/image'
import { expect, test } from 'vitest'
import { parse, parseAllDocuments } from 'yaml'
import { writeCpio } from '../../../image/formats/cpio.js'
import { PATHS } from '../../../image/init/description.js'
import { newKey } from '../../support/builder-messages.js'
import { collateralService } from '../../support/collateral-service.js'
import { redoubt } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf } from '../../support/enclaves.js'
import { pubkeyOf } from '../../support/fabric.js'
import { folderWith, ROOT } from '../../support/folders.js'
import { imageManifest, openPuppet } from '../../support/images.js'
import { eif, uki } from './small-images.js'

const MODELS = { ...monitoring, StatefulSet, NetworkPolicy, PodDisruptionBudget, ConfigMap, Service }
const FLEET = { listen: '0.0.0.0:7937', peers: ['builders-peers.mev.svc.cluster.local:7937'] }
const CONNECT = ['203.0.113.7:8545', 'relay.example:443', 'clickhouse.data.svc.cluster.local:8123', { secret: 'rpc' }]
const MANIFEST = imageManifest({ m: openPuppet(8080, { store: true, connect: CONNECT }) }, { fleet: FLEET })

/** A folder with an image that does not boot, and describes itself as a built one does. */
async function imageOf(manifest, target, store, simulator = false) {
  const { eventLog: moduleLog } = await inspectManifest(manifest)
  const settings = { store, parent_port: 7900, ntp: ['198.51.100.1'] }
  const description = {
    format: 1,
    target,
    simulator,
    commandLine: '',
    extendsRtmr3: false,
    drivers: [],
    settings,
    moduleLog,
  }
  const initrd = writeCpio(new Map([[PATHS.description.slice(1), { bytes: Buffer.from(JSON.stringify(description)) }]]))
  return folderWith(
    target === 'nitro'
      ? { 'enclave.eif': eif(['ramdisk', initrd]) }
      : { 'enclave.efi': uki(252, { '.initrd': initrd }) },
  )
}

const specOf = (objects, kind) => objects.find((object) => object.kind === kind).spec

/** The schemas let unknown fields pass, so each field must also be one that its schema looks at. */
function validate(object) {
  const unread = new Set()
  const check = (value) => MODELS[object.kind].prototype.validate.call(value)
  const watched = (value, path) => {
    if (typeof value !== 'object') return value
    if (Array.isArray(value)) return value.map((each, at) => watched(each, `${path}.${at}`))
    const members = Object.entries(value).map(([key, each]) => [key, watched(each, `${path}.${key}`)])
    for (const [key] of members) unread.add(`${path}.${key}`)
    return new Proxy(Object.fromEntries(members), {
      get(target, key) {
        unread.delete(`${path}.${String(key)}`)
        return target[key]
      },
    })
  }
  check(watched(object, object.kind))
  expect([...unread]).toEqual([])
}

test.each([
  ['tdx', 'disk', false, []],
  ['tdx', 'parent', false, ['parent']],
  ['nitro', 'parent', false, ['parent']],
  ['tdx', 'memory', true, []],
  ['nitro', 'parent', true, []],
])(
  'for %s with its store at %s (simulator: %s), the objects fit the schemas',
  async (target, store, simulator, sidecars) => {
    const { code, stdout, stderr } = await redoubt(['kubernetes', await imageOf(MANIFEST, target, store, simulator)])
    expect(code, stderr).toBe(0)
    const objects = parseAllDocuments(stdout, { version: '1.1' }).map((each) => each.toJS())
    expect([code, objects.map(({ kind, metadata }) => `${kind} ${metadata.namespace}/${metadata.name}`)]).toEqual([
      0,
      [
        'StatefulSet mev/builders',
        'Service mev/builders',
        'Service mev/builders-peers',
        'NetworkPolicy mev/builders',
        'PodDisruptionBudget mev/builders',
        'PodMonitor mev/builders',
        'PrometheusRule mev/builders',
        'ConfigMap mev/builders-dashboard',
      ],
    ])
    for (const object of objects) validate(object)
    expect(() => validate({ ...objects[0], spec: { ...objects[0].spec, replica: 1 } })).toThrow()
    expect(() => validate({ ...objects[0], spec: { ...objects[0].spec, replicas: '1' } })).toThrow(/replicas/)

    const { template, volumeClaimTemplates = [] } = specOf(objects, 'StatefulSet')
    const { initContainers = [], containers, volumes } = template.spec
    const all = [...initContainers, ...containers]
    // A module that lacks a fork is neither restarted for that nor kept from its clients.
    const { startupProbe, livenessProbe, readinessProbe } = containers[0]
    expect([startupProbe, livenessProbe, readinessProbe].map(({ httpGet }) => httpGet.path)).toEqual([
      '/v1/certificate',
      '/v1/certificate',
      '/health?check=running',
    ])
    expect(initContainers.map(({ name }) => name)).toEqual(sidecars)
    const ports = all.flatMap((container) => container.ports ?? [])
    expect(ports.map(({ containerPort }) => containerPort).sort()).toEqual(
      objects[2].spec.ports.map(({ port }) => port).sort(),
    )
    expect(ports.map(({ name }) => name)).toContain(specOf(objects, 'PodMonitor').podMetricsEndpoints[0].port)
    expect([...volumes.map(({ name }) => name), ...volumeClaimTemplates.map(({ metadata }) => metadata.name)]).toEqual(
      expect.arrayContaining(all.flatMap(({ volumeMounts }) => volumeMounts.map(({ name }) => name))),
    )
    // Only the image is missing here, so every flag has been understood.
    for (const { command, args } of all.filter(({ command }) => command[0] === 'redoubt'))
      expect((await redoubt([...command.slice(1), ...args])).json().error.message).toMatch(/\/image\//)
  },
)

test('the network policy follows from the grants, and says what it cannot', async () => {
  const folder = await imageOf(MANIFEST, 'nitro', 'parent')
  expect((await kubernetesObjects(folder)).warnings.join('\n')).toMatch(
    /"rpc", which an operator chooses.*cannot name relay.example/s,
  )
  const { objects } = await kubernetesObjects(folder, { allow: ['198.51.100.9:443'] })
  const { ingress, egress, podSelector } = specOf(objects, 'NetworkPolicy')
  const tcp = (...ports) => ports.map((port) => ({ protocol: 'TCP', port }))
  const namespace = (name) => [{ namespaceSelector: { matchLabels: { 'kubernetes.io/metadata.name': name } } }]
  expect(ingress).toEqual([
    { ports: tcp(7936, 8080) },
    { from: [{ podSelector }], ports: tcp(7937) },
    { from: namespace('monitoring'), ports: tcp(7901) },
  ])
  expect(egress).toEqual([
    { to: namespace('kube-system'), ports: [{ protocol: 'UDP', port: 53 }, ...tcp(53)] },
    { to: [{ ipBlock: { cidr: '203.0.113.7/32' } }], ports: tcp(8545) },
    { to: namespace('data') },
    { ports: tcp(443) },
    { to: [{ podSelector }], ports: tcp(7937) },
    { to: [{ ipBlock: { cidr: '198.51.100.9/32' } }], ports: tcp(443) },
  ])
  expect((await kubernetesObjects(folder, { namespace: 'other' })).warnings[0]).toMatch(
    /Add "builders-peers.other.svc.cluster.local:7937"/,
  )
})

test.each([
  [MANIFEST, 'azure', {}, /whole Azure machine/],
  [manifestOf({}), 'tdx', {}, /control listens on 127.0.0.1:0, which nothing outside/],
  [imageManifest({ m: openPuppet(0) }), 'tdx', {}, /m.puppet listens on 0.0.0.0:0, but a pod needs a fixed port/],
  [MANIFEST, 'tdx', { name: 'Not A Name' }, /option name must start with a letter/],
  [MANIFEST, 'tdx', { replicas: 0 }, /option replicas must be at least 1/],
])('case %# is refused with its cause', async (manifest, target, options, words) => {
  expect((await failureOf(kubernetesObjects(await imageOf(manifest, target, 'memory'), options))).message).toMatch(
    words,
  )
})

test('every metric that the dashboard and the alerts use exists', async () => {
  const read = (file) => readFileSync(join(ROOT, 'image/deploy', file), 'utf8')
  const expressions = [
    ...JSON.parse(read('dashboard.json')).panels.flatMap(({ targets }) => targets),
    ...parse(read('alerts.yaml')).groups.flatMap(({ rules }) => rules),
  ].map(({ expr }) => expr)
  const used = new Set(
    expressions.flatMap((text) => text.replace(/\{.*?\}|(by|on) \(.*?\)/g, '').match(/\b[a-z]+(_[a-z]+)+\b(?!\()/g)),
  )

  const platform = createTdxSimulator()
  const { url } = await collateralService(platform.endorsements().collateral)
  const chain = 'hoodi'
  const listen = '127.0.0.1:0'
  const nodes = { chain, listen, node_url: url, beacon_url: url, relays: [{ url }] }
  const modules = {
    signer: { use: 'signer', config: { chain, generate_keys: 1 } },
    builder: { use: 'builder', config: { ...nodes, flashtestation: false, share_orders: true } },
    gateway: { use: 'gateway', config: nodes },
    pbs: { use: 'pbs', config: { chain, listen, relays: [{ url: url.replace('//', `//${pubkeyOf(newKey())}@`) }] } },
    archive: { use: 'archive' },
  }
  const enclave = await boot(manifestOf(modules, { fleet: { listen } }), { platform, pccs: url })
  await eventually(async () => {
    const types = [...(await enclave.fetch('/metrics')).text.matchAll(/^# TYPE (\w+) (\w+)/gm)]
    const served = types.map(([, name, type]) => (type === 'histogram' ? `${name}_bucket` : name))
    expect([...used].filter((name) => !served.includes(name))).toEqual([])
  })
  expect(used.size).toBeGreaterThan(20)
})
