// Puts an enclave's part of a fleet together.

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
import { PeerConnector, type Self } from './peer-connector.js'
import { PeerTrust } from './peer-trust.js'
import { approvalSchema, moveSchema, ORDERS } from './protocol.js'
import { StoreKeys } from './store-keys.js'

type Parts = { readonly supervisor: Supervisor; readonly stores: Stores; readonly inputs: Inputs }

export function createFleet(boot: Boot, self: Self, { supervisor, stores, inputs }: Parts): Fleet {
  const { plan, log, metrics, onClose } = boot
  const { settings, workloadId } = self
  const { operators, storeKey } = plan.workload.manifest
  const approvals = new Approvals({ workloadId, operators, threshold: settings.approvals })
  const trust = new PeerTrust({ workloadId, storeKey, upgradeFrom: settings.upgradeFrom }, approvals)
  const connector = new PeerConnector(boot, self, trust)
  const keyHolders = Object.keys(settings.protectedKeys).filter((name) => settings.protectedKeys[name]?.areStored)
  const closing = new AbortController()
  const { signal } = closing
  const moves = new Moves({ settings, id: connector.id, trust, supervisor, stores })
  const storeKeys = new StoreKeys({
    stores,
    supervisor,
    log,
    keyHolders,
    signal,
    isMoving: (name) => moves.isMarked(name),
  })
  const handOver = new HandOver({ settings, workloadId, log, trust, approvals, storeKeys, inputs, signal })
  const mesh = new Mesh(boot, connector, supervisor, (link) => {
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
      const count = approvals.all.filter(({ to }) => to === approval.to).length
      return `${count} of ${settings.approvals} approvals`
    },
    [ORDERS.move](text) {
      const { module, to } = parseRequest(moveSchema, text, 'order')
      return moves.order(module, to, mesh.links)
    },
  }
  const orderFor = (name: string) => (Object.hasOwn(orders, name) ? orders[name] : undefined)
  return {
    address: settings.address,
    admission: connector.admission,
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
    status: () => ({ id: connector.id, workloadId, peers: mesh.peers, upgrades: approvals.upgrades }),
  }
}
