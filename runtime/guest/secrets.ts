import type { Grants } from '../../attestation/module-events.js'
import { CodedError } from '../../base/coded-error.js'
import { type Serial, serial } from '../../base/serial.js'
import type { SecretDelivery } from '../bus/protocol.js'
import type { Secrets } from '../module/index.js'
import { secretText } from '../provisioning/secret-text.js'
import type { CallHost } from './bus.js'

type Slot = {
  value?: Uint8Array
  accept?: (value: Uint8Array) => unknown
  /** Values are accepted one at a time, in order of arrival. */
  readonly inTurn: Serial
  readonly waiting: ((value: Uint8Array) => void)[]
}

/** The secrets that the host has sent to this module. There is no way to ask it for any other. */
export class GuestSecrets {
  readonly #slots = new Map<string, Slot>()
  readonly #callHost: CallHost

  constructor(callHost: CallHost) {
    this.#callHost = callHost
  }

  /** Resolves with the note for the operator, if the module gave one. */
  deliver({ name, value }: SecretDelivery): Promise<string | undefined> {
    return this.#inTurn(name, async (slot) => {
      const note = await slot.accept?.(value)
      slot.value = value
      for (const resolve of slot.waiting.splice(0)) resolve(value)
      return typeof note === 'string' ? note : undefined
    })
  }

  forModule(grants: Grants): Secrets {
    const check = (name: string): void => {
      if (grants.secrets.includes(name)) return
      throw new CodedError('SECRET_NOT_GRANTED', `This module has no secret "${name}". Add it to its secrets grant.`)
    }
    const get = async (name: string): Promise<Uint8Array> => {
      check(name)
      const slot = this.#slot(name)
      if (slot.value) return slot.value
      const arrival = new Promise<Uint8Array>((resolve) => slot.waiting.push(resolve))
      await this.#callHost('waiting', name)
      return arrival
    }
    return {
      get,
      text: async (name) => secretText(await get(name), name),
      watch: async (name, accept) => {
        check(name)
        await this.#inTurn(name, async (slot) => {
          slot.accept = accept
          if (slot.value) await accept(slot.value)
        })
      },
    }
  }

  #slot(name: string): Slot {
    const slot = this.#slots.get(name) ?? { inTurn: serial(), waiting: [] }
    this.#slots.set(name, slot)
    return slot
  }

  #inTurn<Result>(name: string, step: (slot: Slot) => Promise<Result>): Promise<Result> {
    const slot = this.#slot(name)
    return slot.inTurn(() => step(slot))
  }
}
