// The pods: QEMU or nitro-cli, with the parent beside it.
import { roundUp } from '../../../base/struct.js'
import { needsDisk } from '../../init/description.js'
import { storeDiskBytes } from '../../qemu/machine.js'
import { type Deployment, monitoringPort, PARENT_METRICS, type Port, peersServiceOf, portOf } from './deployment.js'

const MIB = 2 ** 20
const GIB = 2 ** 30
const STATE = '/var/lib/redoubt'
const GUEST_CID = 16
const QEMU_BYTES = 512 * MIB
const PARENT_RESOURCES = { requests: { cpu: '250m', memory: '256Mi' }, limits: { memory: '1Gi' } }
/** The host drains for ten seconds, and `image boot` waits thirty. */
const GRACE_SECONDS = 45

/** The labels that Intel's rules for Node Feature Discovery set, and that AWS's device plugin asks for. */
const NODES = {
  tdx: { 'intel.feature.node.kubernetes.io/tdx': 'true' },
  nitro: { 'aws-nitro-enclaves-k8s-dp': 'enabled' },
}

const mebibytes = (bytes: number): string => `${Math.ceil(bytes / MIB)}Mi`
const containerPorts = (ports: readonly Port[]): object[] =>
  ports.map(({ name, port }) => ({ name, containerPort: port }))
const assigned = (flag: string, ports: readonly Port[]): string[] =>
  ports.flatMap(({ listener, port }) => [flag, `${listener}=0.0.0.0:${port}`])
const stateAt = (subPath: string): object[] => [{ name: 'state', mountPath: STATE, subPath }]

/** An enclave that waits for an operator or a peer is not ready, and must not be restarted for that. */
function probesOf(deployment: Deployment): object {
  const monitoring = monitoringPort(deployment)
  const { port } = portOf(deployment, 'control') as Port
  const isUp = deployment.host.control.clients
    ? { tcpSocket: { port } }
    : { httpGet: { path: '/v1/certificate', port, scheme: 'HTTPS' } }
  const isReady = monitoring
    ? { httpGet: { path: '/health?check=running', port: monitoring.port, scheme: monitoring.scheme } }
    : isUp
  const timing = { periodSeconds: 5, timeoutSeconds: 4 }
  return {
    startupProbe: { ...isUp, ...timing, failureThreshold: 120 },
    livenessProbe: { ...isUp, ...timing, failureThreshold: 24 },
    readinessProbe: { ...isReady, ...timing, failureThreshold: 2 },
  }
}

function underQemu({ description, file, ports, hasParent, memoryBytes, cpus }: Deployment): object {
  const forwarded = ports.filter(({ listener }) => !hasParent || listener !== PARENT_METRICS)
  const { simulator } = description
  const resources = {
    memory: mebibytes(memoryBytes + QEMU_BYTES),
    cpu: String(cpus),
    ...(!simulator && { 'tdx.intel.com/keys': '1' }),
  }
  return {
    command: ['redoubt', 'image', 'boot', file],
    args: [
      ...['--json', '--state', STATE, '--boot', 'direct', '--accelerator', simulator ? 'emulated' : 'tdx'],
      ...['--memory', `${mebibytes(memoryBytes)}B`, '--cpus', String(cpus)],
      ...(hasParent ? ['--guest-cid', String(GUEST_CID)] : []),
      ...assigned('--forward', forwarded),
    ],
    ports: containerPorts(forwarded),
    volumeMounts: stateAt('machine'),
    resources: { requests: resources, limits: resources },
    // For /dev/kvm, and the vsock over which quotes are made.
    securityContext: simulator ? { allowPrivilegeEscalation: false } : { privileged: true },
  }
}

/** nitro-cli returns once the enclave has started, so a loop stands for it. */
function underNitro({ file, memoryBytes, cpus }: Deployment): object {
  const memory = roundUp(memoryBytes, GIB)
  const script = [
    "trap 'nitro-cli terminate-enclave --all; exit 0' TERM",
    `nitro-cli run-enclave --eif-path "$0" --enclave-cid ${GUEST_CID} --cpu-count ${cpus} --memory ${memory / MIB} || exit 1`,
    'while nitro-cli describe-enclaves | grep -q RUNNING; do sleep 2; done',
    'exit 1',
  ]
  const resources = {
    'aws.ec2.nitro/nitro_enclaves': '1',
    'hugepages-1Gi': `${memory / GIB}Gi`,
    cpu: '250m',
    memory: '256Mi',
  }
  return {
    command: ['sh', '-c', script.join('\n'), file],
    volumeMounts: [{ name: 'hugepages', mountPath: '/dev/hugepages' }],
    resources: { requests: resources, limits: resources },
  }
}

/** As a sidecar it starts before the enclave, and stops after it. */
function parentOf(deployment: Deployment): object {
  const { description, container, file, ports, allow } = deployment
  const metrics = portOf(deployment, PARENT_METRICS) as Port
  const published = description.target === 'nitro' ? ports.filter((each) => each !== metrics) : []
  return {
    name: 'parent',
    image: container,
    restartPolicy: 'Always',
    command: ['redoubt', 'parent'],
    args: [
      ...['--json', '--image', file, '--state', STATE, '--metrics', `0.0.0.0:${metrics.port}`],
      ...['--listen', `vsock:${GUEST_CID}:${description.settings.parent_port}`],
      ...assigned('--publish', published),
      ...allow.flatMap((target) => ['--allow', target]),
    ],
    ports: containerPorts([...published, metrics]),
    volumeMounts: stateAt('parent'),
    resources: PARENT_RESOURCES,
    livenessProbe: { tcpSocket: { port: metrics.port }, initialDelaySeconds: 30 },
    // The usual profile denies AF_VSOCK.
    securityContext: { allowPrivilegeEscalation: false, seccompProfile: { type: 'Unconfined' } },
  }
}

export function statefulSet(deployment: Deployment, annotations: object): object {
  const { name, container, labels, replicas, description, workload, hasParent, storageClass } = deployment
  const isNitro = description.target === 'nitro' && !description.simulator
  const lasts = needsDisk(description) || description.settings.store === 'parent'
  const apart = { labelSelector: { matchLabels: labels }, topologyKey: 'kubernetes.io/hostname' }
  const claim = {
    accessModes: ['ReadWriteOnce'],
    storageClassName: storageClass,
    resources: { requests: { storage: `${storeDiskBytes(workload) / GIB + 1}Gi` } },
  }
  const pod = {
    automountServiceAccountToken: false,
    enableServiceLinks: false,
    terminationGracePeriodSeconds: GRACE_SECONDS,
    nodeSelector: { 'kubernetes.io/arch': 'amd64', ...(!description.simulator && NODES[isNitro ? 'nitro' : 'tdx']) },
    // A node has one space of vsock ports. Without a parent, pods are apart so that one node cannot take all keys with it.
    affinity: {
      podAntiAffinity: hasParent
        ? { requiredDuringSchedulingIgnoredDuringExecution: [apart] }
        : { preferredDuringSchedulingIgnoredDuringExecution: [{ weight: 100, podAffinityTerm: apart }] },
    },
    initContainers: hasParent ? [parentOf(deployment)] : undefined,
    containers: [
      { name: 'enclave', image: container, ...(isNitro ? underNitro : underQemu)(deployment), ...probesOf(deployment) },
    ],
    volumes: [
      ...(lasts ? [] : [{ name: 'state', emptyDir: {} }]),
      ...(isNitro ? [{ name: 'hugepages', emptyDir: { medium: 'HugePages' } }] : []),
    ],
  }
  return {
    serviceName: peersServiceOf(name),
    replicas,
    // None is ready before an operator has come, and all should be there by then.
    podManagementPolicy: 'Parallel',
    minReadySeconds: 10,
    selector: { matchLabels: labels },
    template: { metadata: { labels, annotations }, spec: pod },
    volumeClaimTemplates: lasts ? [{ metadata: { name: 'state' }, spec: claim }] : undefined,
  }
}
