// swtpm behind a character device, with this process as the paravisor between them and as the cloud's services.
import { execFile, spawn } from 'node:child_process'
import { createPublicKey } from 'node:crypto'
import { once } from 'node:events'
import { closeSync, constants, openSync, readFileSync, writeFileSync, writeSync } from 'node:fs'
import { createServer } from 'node:http'
import { type AddressInfo, connect } from 'node:net'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import { ReadStream } from 'node:tty'
import { promisify } from 'node:util'
import koffi from 'koffi'
import { onTestFinished, vi } from 'vitest'
import { HANDLE } from '../../attestation/platform/azure-device.js'
import { COMMAND, readNv, writeNv } from '../../attestation/platform/tpm-commands.js'
import type { Exchange } from '../../attestation/platform/tpm-device.js'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { claimsOf, createCloud, hclReportOf, issuerAt } from '../unit/attestation/azure-machine.js'

const run = promisify(execFile)
const hex = (handle: number) => `0x${handle.toString(16)}`

/** Commands and responses both state their size at offset 2. */
async function* messages(stream: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let pending = Buffer.alloc(0)
  for await (const piece of stream) {
    pending = Buffer.concat([pending, piece])
    if (pending.length < 10 || pending.length < pending.readUInt32BE(2)) continue
    yield pending
    pending = Buffer.alloc(0)
  }
}

async function startSwtpm() {
  const folder = makeFolder()
  const socket = join(folder, 'tpm')
  const child = spawn(
    'swtpm',
    `socket --tpm2 --tpmstate dir=${folder} --server type=unixio,path=${socket} --ctrl type=unixio,path=${socket}.ctrl --flags not-need-init,startup-clear`.split(
      ' ',
    ),
    { stdio: 'ignore' },
  )
  await once(child, 'spawn')
  const exited = once(child, 'exit')
  onTestFinished(async () => {
    child.kill('SIGKILL')
    await exited
    removeFolder(folder)
  })
  const exchange: Exchange = async (command) => {
    const connection = connect(socket)
    connection.write(command)
    for await (const response of messages(connection)) return response
    throw new Error('swtpm closed the connection.')
  }
  /** One of tpm2-tools, as a second opinion on what is in the TPM. */
  const tool = async (line: string): Promise<string> => {
    const [name, ...args] = line.split(' ')
    return (await run(`tpm2_${name}`, ['-T', `swtpm:path=${socket}`, ...args], { cwd: folder })).stdout
  }
  await vi.waitFor(() => tool('getrandom --hex 1'), { timeout: 30_000 })
  return { folder, exchange, tool }
}

/** A raw pseudo-terminal whose other end answers with `answer`, or not at all. Gives the device's path. */
async function serveAsDevice(answer: (command: Buffer) => Promise<Buffer | undefined>): Promise<string> {
  const libc = koffi.load(null)
  const flags = constants.O_RDWR | constants.O_NOCTTY
  const master = openSync('/dev/ptmx', flags)
  libc.func('int unlockpt(int fd)')(master)
  const path: string = libc.func('const char *ptsname(int fd)')(master)
  // Held open, since the other end fails while nobody has the device.
  const held = openSync(path, flags)
  await run('stty', ['-F', path, 'raw', '-echo', '-iexten'])
  const stream = new ReadStream(master)
  const serving = (async () => {
    for await (const command of messages(stream)) {
      const response = await answer(command)
      if (response) writeSync(master, response)
    }
  })().catch((error) => (stream.destroyed ? undefined : Promise.reject(error)))
  onTestFinished(async () => {
    stream.destroy()
    await serving
    closeSync(held)
  })
  return path
}

type Reply = { status: number; body: string | Buffer }

/** What a test may change while the machine runs. */
type Behaviour = {
  /** Reads of the report that still give the old one, as the paravisor's rate limit does. */
  staleReads: number
  /** Runs before each command. What it gives takes the place of the TPM's response. */
  intercept?: (code: number, command: Buffer) => Promise<Buffer | 'silence' | undefined>
  quoteReply?: Reply | 'silence' | undefined
}

export async function startAzureMachine({ certified = true } = {}) {
  const { folder, exchange, tool } = await startSwtpm()
  const behaviour: Behaviour = { staleReads: 0 }
  const requests: string[] = []

  const server = createServer(async (request, response) => {
    requests.push(request.url ?? '')
    const send = ({ status, body }: Reply) => void response.writeHead(status).end(body)
    const file = { '/ca.cer': cloud.ca.der, '/root.cer': cloud.root.der }[request.url ?? '']
    if (file) return send({ status: 200, body: file })
    if (request.url !== '/acc/tdquote' || request.method !== 'POST') return send({ status: 404, body: '' })
    if (behaviour.quoteReply) return behaviour.quoteReply === 'silence' ? undefined : send(behaviour.quoteReply)
    const tdReport = Buffer.from(((await json(request)) as { report: string }).report, 'base64url')
    if (tdReport.length !== 1024 || request.headers.metadata !== 'true') return send({ status: 400, body: '' })
    const quote = Buffer.concat([await cloud.td.quote(tdReport.subarray(128, 192)), Buffer.alloc(70)])
    send({ status: 200, body: JSON.stringify({ quote: quote.toString('base64url') }) })
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`
  const cloud = createCloud({}, [issuerAt(`${origin}/root.cer`)])

  const attributes = 'restricted|sign|fixedtpm|fixedparent|sensitivedataorigin|userwithauth|noda'
  await tool(`createprimary -C e -G rsa2048:rsassa-sha256:null -a ${attributes} -c ak.ctx -f pem -o ak.pem`)
  await tool(`evictcontrol -C o -c ak.ctx ${hex(HANDLE.key)}`)
  await tool('flushcontext -t')
  const key = createPublicKey(readFileSync(join(folder, 'ak.pem')))

  async function store(index: number, content: Buffer): Promise<void> {
    writeFileSync(join(folder, 'content'), content)
    await tool(`nvwrite -C o -i content ${hex(index)}`)
  }
  const define = (index: number, size: number) => tool(`nvdefine -C o -s ${size} -a ownerread|ownerwrite ${hex(index)}`)
  const storeCertificate = (der: Buffer) => store(HANDLE.certificate, Buffer.concat([der], 1600))
  await define(HANDLE.certificate, 1600)
  if (certified)
    await storeCertificate(cloud.certify(key, { extensions: [issuerAt(`${origin}/gone.cer`, `${origin}/ca.cer`)] }))

  // swtpm's indices hold at most 2048 bytes, so the report has less padding than Azure's.
  const reportBytes = 2048
  await define(HANDLE.report, reportBytes)
  let reported: Buffer | undefined
  async function renewReport(): Promise<void> {
    const userData = Buffer.concat([(await readNv(exchange, HANDLE.userData)) ?? Buffer.alloc(0)], 64)
    if (reported?.equals(userData)) return
    await store(HANDLE.report, hclReportOf(claimsOf(key, userData)).subarray(0, reportBytes))
    reported = userData
  }

  const tpm = await serveAsDevice(async (command) => {
    const code = command.readUInt32BE(6)
    const instead = await behaviour.intercept?.(code, command)
    if (instead) return instead === 'silence' ? undefined : instead
    if (isReportRead(command, 0) && behaviour.staleReads-- <= 0) await renewReport()
    return exchange(command)
  })
  return {
    cloud,
    key,
    behaviour,
    requests,
    origin,
    tool,
    storeCertificate,
    renewReport,
    writeUserData: (data: Buffer) => writeNv(exchange, HANDLE.userData, data),
    options: { tpm, quoteService: `${origin}/acc/tdquote`, collateral: cloud.trust.collateral },
  }
}

export function isReportRead(command: Buffer, offset: number): boolean {
  if (command.readUInt32BE(6) !== COMMAND.NV_Read) return false
  return command.readUInt32BE(14) === HANDLE.report && command.readUInt16BE(command.length - 2) === offset
}
