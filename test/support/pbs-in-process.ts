// The PBS module's own code in the test's process, on real sockets, for what does not depend on an enclave.

import { once } from 'node:events'
import { connect } from 'node:net'
import { Counter, Gauge, Histogram, Registry } from 'prom-client'
import { stringifyWithBigInts } from 'redoubt/ethereum'
import { onTestFinished } from 'vitest'
import { parseAddress } from '../../base/address.js'
import { Pbs } from '../../modules/pbs/life-cycle.js'
import { settingsSchema } from '../../modules/pbs/settings.js'
import { GuestClock } from '../../runtime/guest/clock.js'
import { pbsClient, pbsEntry } from './relays.js'

/** As `startPbs`. With `heldTime`, the module's clock stands there until `setTime` moves it. */
export async function runPbs(relays, settings, { heldTime } = {}) {
  const logs = []
  const logAt = (level) => (msg, data) =>
    logs.push({ level, msg, data: data && JSON.parse(stringifyWithBigInts(data)) })
  const problems = new Map()
  const registry = new Registry()
  const metricOf = (Kind) => (configuration) => new Kind({ ...configuration, registers: [registry] })
  const clock = new GuestClock()
  clock.set(heldTime)
  const sockets = []
  let server = null
  const settingsWith = (changes) => settingsSchema.parse(pbsEntry(relays, { ...settings, ...changes }).config)
  const pbs = new Pbs({
    settings: settingsWith(),
    grants: { store: false },
    clock: clock.forModule(),
    log: { debug: logAt('debug'), info: logAt('info'), warn: logAt('warn'), error: logAt('error') },
    health: { report: (code, message) => problems.set(code, message), clear: (code) => problems.delete(code) },
    metrics: { counter: metricOf(Counter), gauge: metricOf(Gauge), histogram: metricOf(Histogram) },
    network: {
      async connect(target) {
        const socket = connect({ ...parseAddress(target), noDelay: true })
        sockets.push(socket)
        await once(socket, 'connect')
        return socket
      },
      listen(_, made) {
        server = made.listen(0, '127.0.0.1')
      },
    },
  })
  onTestFinished(async () => {
    await pbs.stop()
    server?.close().closeAllConnections()
    for (const socket of sockets) socket.destroy()
  })
  await pbs.start()
  if (!server.listening) await once(server, 'listening')
  return {
    ...pbsClient(`http://127.0.0.1:${server.address().port}`),
    logs,
    problems,
    metrics: () => registry.metrics(),
    setTime: (time) => clock.set(time),
    reload: (changes) => pbs.reload(settingsWith(changes)),
  }
}
