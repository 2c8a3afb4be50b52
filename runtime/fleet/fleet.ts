// Puts an enclave's part of a fleet together.

import type { Hex } from '../../base/bytes.js'
import type { Boot } from '../host/boot.js'
import type { Fleet } from '../host/fleet-port.js'
import type { Supervisor } from '../host/supervision/supervisor.js'
import type { Inputs } from '../provisioning/inputs.js'
import { parseRequest } from '../provisioning/protocol.js'
import type { Stores } from '../store/stores.js'
import { Approvals } from './approvals.js'
import { HandOver } from './hand-over.js'
import { Mesh } from './mesh.js'
import { Moves } from './moves.js'
import { Gate, type Self } from './peer-connector.js'
import { approvalSchema, moveSchema, ORDERS } from './protocol.js'
import { StoreKeys } from './store-keys.js'

type Parts = { readonly supervisor: Supervisor; readonly stores: Stores; readonly inputs: Inputs }

export function createFleet(boot: Boot, self: Self, { supervisor, stores, inputs }: Parts): Fleet {
  const { plan, log, metrics, onClose } = boot
  const { settings, workloadId } = self
  const { operators } = plan.workload.manifest
  const approvals = new Approvals({ workloadId, operators, threshold: settings.approvals })
  const gate = new Gate(boot, self, approvals)
  const guarded = Object.keys(settings.protectedKeys).filter((name) => settings.protectedKeys[name]?.areStored)
  const closing = new AbortController()
  const { signal } = closing
  const moves = new Moves({ settings, gate, supervisor, stores })
  const storeKeys = new StoreKeys({
    stores,
    supervisor,
    log,
    guarded,
    signal,
    isMoving: (name) => moves.isMarked(name),
  })
  const handOver = new HandOver({ settings, workloadId, log, gate, approvals, storeKeys, inputs, signal })
  const mesh = new Mesh(boot, gate, supervisor, (link) => {
    handOver.attach(link)
    moves.attach(link)
  })
  onClose(() => {
    closing.abort()
    mesh.close()
  })
  metrics.followPeers(() => mesh.peers.length)

  const orders: Readonly<Record<string, (text: string) => Promise<string> | string>> = {
    [ORDERS.approve](text) {
      const approval = parseRequest(approvalSchema, text, 'approval')
      if (approvals.add(approval)) handOver.spread()
      const count = approvals.all.filter(({ to }) => to === approval.to.toLowerCase()).length
      return `${count} of ${settings.approvals} approvals`
    },
    [ORDERS.move](text) {
      const { module, to } = parseRequest(moveSchema, text, 'order')
      return moves.order(module, to.toLowerCase() as Hex, mesh.links)
    },
  }
  const orderFor = (name: string) => (Object.hasOwn(orders, name) ? orders[name] : undefined)
  return {
    address: settings.address,
    admission: gate.admission,
    inputs: {
      check: (name, bytes) => void (orderFor(name) ?? inputs.check(name, bytes)),
      async provide(name, value) {
        const order = orderFor(name)
        if (order) return order(Buffer.from(value).toString())
        const note = await inputs.provide(name, value)
        handOver.noteProvisioned(name, value)
        return note
      },
    },
    accept: (socket) => mesh.accept(socket),
    seek: (further) => mesh.seek([...settings.peers, ...further]),
    status: () => ({ id: gate.id, workloadId, peers: mesh.peers, upgrades: approvals.upgrades }),
  }
}
