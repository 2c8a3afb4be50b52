// DNS and NTP for an isolated guest. QEMU shows this process the guest's frames, and takes its answers.
import { once } from 'node:events'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { folderWith } from '../support/folders.js'

const bytesOf = (address) => Buffer.from(address.split('.').map(Number))

function answerDns(query, names, asked) {
  const labels = []
  let at = 12
  for (; query[at] > 0; at += query[at] + 1) labels.push(query.toString('latin1', at + 1, at + 1 + query[at]))
  asked.push(labels.join('.'))
  const address = query.readUInt16BE(at + 1) === 1 && names[labels.join('.')]
  const head = Buffer.from(`${query.toString('hex', 0, 2)}81800001000${address ? 1 : 0}00000000`, 'hex')
  const record = address ? [Buffer.from('c00c000100010000003c0004', 'hex'), bytesOf(address)] : []
  return Buffer.concat([head, query.subarray(12, at + 5), ...record])
}

function answerNtp(request, now) {
  const reply = Buffer.alloc(48)
  reply.set([0x24, 2])
  request.copy(reply, 24, 40, 48)
  for (const at of [32, 40])
    reply.writeBigUInt64BE(BigInt.asUintN(64, ((BigInt(now) + 2_208_988_800_000n) << 32n) / 1000n), at)
  return reply
}

/** The frame turned round, with another payload. */
function frameBack(frame, payload) {
  const head = Buffer.from(frame.subarray(0, 42))
  for (const [first, second, size] of [
    [0, 6, 6],
    [26, 30, 4],
    [34, 36, 2],
  ]) {
    frame.copy(head, first, second, second + size)
    frame.copy(head, second, first, first + size)
  }
  head.writeUInt16BE(28 + payload.length, 16)
  head.writeUInt16BE(8 + payload.length, 38)
  head.fill(0, 24, 26).fill(0, 40, 42)
  let sum = 0
  for (let at = 14; at < 34; at += 2) sum += head.readUInt16BE(at)
  while (sum > 0xffff) sum = (sum & 0xffff) + (sum >>> 16)
  head.writeUInt16BE(~sum & 0xffff, 24)
  const length = Buffer.alloc(4)
  length.writeUInt32BE(head.length + payload.length)
  return Buffer.concat([length, head, payload])
}

/** `now` gives the time that NTP tells. */
export async function guestNetwork(names, now) {
  const folder = folderWith()
  const asked = []
  const answers = { 53: (query) => answerDns(query, names, asked), 123: (request) => answerNtp(request, now()) }
  let toGuest = null
  const onFrames = (socket) => {
    let pending = Buffer.alloc(0)
    socket.on('data', (chunk) => {
      pending = Buffer.concat([pending, chunk])
      while (pending.length >= 4 && pending.length >= 4 + pending.readUInt32BE()) {
        const frame = pending.subarray(4, 4 + pending.readUInt32BE())
        pending = pending.subarray(4 + frame.length)
        const answer = frame.readUInt16BE(12) === 0x800 && frame[23] === 17 && answers[frame.readUInt16BE(36)]
        if (answer) toGuest.write(frameBack(frame, answer(frame.subarray(42))))
      }
    })
  }
  const sides = { from: onFrames, to: (socket) => (toGuest = socket) }
  for (const [name, onSocket] of Object.entries(sides)) {
    const server = createServer((socket) => onSocket(socket.on('error', () => {})))
    onTestFinished(() => void server.close())
    await once(server.listen(join(folder, name)), 'listening')
  }
  const qemuArguments = [
    ...Object.keys(sides).flatMap((name) => ['-chardev', `socket,id=${name},path=${join(folder, name)}`]),
    ...['-object', 'filter-mirror,id=mirror,netdev=net,queue=rx,outdev=from'],
    ...['-object', 'filter-redirector,id=inject,netdev=net,queue=tx,indev=to'],
  ]
  return { asked, qemuArguments }
}
