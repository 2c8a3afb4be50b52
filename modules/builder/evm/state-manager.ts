import type { AccountFields, StateManagerInterface } from '@ethereumjs/common'
import { type Address, Account as TheirAccount } from '@ethereumjs/util'
import { bigIntToBytes, bytesToBigInt } from 'redoubt/ethereum'
import { CodedError, toHex } from 'redoubt/module'
import { type Code, hashedCode, type Key, NO_ACCOUNT, NO_CODE, type State } from './state.js'

/** ethereumjs's accounts carry only the hash, and hand back the very array that they were given. */
const codes = new WeakMap<Uint8Array, Code>()

const keyOf = (address: Address, slot: Uint8Array): Key => `${toHex(address.bytes)}${toHex(slot).slice(2)}`

function noRoot(): never {
  throw new Error('Flat state has no root.')
}

/** Flat state as the EVM wants it. An empty account counts as none, as it does since EIP-161. */
export class StateManager implements StateManagerInterface {
  #state!: State
  #deadline = Infinity
  readonly #marks: number[] = []
  readonly #original = new Map<Key, Uint8Array>()

  /** A slot's value when the transaction began. The EVM asks before each write to it. */
  readonly originalStorageCache = {
    get: async (address: Address, slot: Uint8Array): Promise<Uint8Array> => {
      const key = keyOf(address, slot)
      const value = this.#original.get(key) ?? (await this.getStorage(address, slot))
      this.#original.set(key, value)
      return value
    },
    clear: (): void => this.#original.clear(),
  }

  get state(): State {
    return this.#state
  }

  /** Starts a transaction. */
  begin(state: State, deadline: number): void {
    this.#state = state
    this.#deadline = deadline
    this.#marks.length = 0
    this.#original.clear()
  }

  /** Whatever takes long must loop, call or read, and each of those comes here. */
  checkTime(): void {
    if (performance.now() > this.#deadline) throw new CodedError('TOO_SLOW', 'The simulation ran out of time.')
  }

  async getAccount(address: Address): Promise<TheirAccount | undefined> {
    this.checkTime()
    const { nonce, balance, code } = await this.#state.account(toHex(address.bytes))
    if (nonce === 0n && balance === 0n && code === NO_CODE) return undefined
    if (code !== NO_CODE) codes.set(code.hash, code)
    return new TheirAccount(nonce, balance, undefined, code.hash)
  }

  async putAccount(address: Address, account?: TheirAccount): Promise<void> {
    const { nonce, balance } = account ?? NO_ACCOUNT
    await this.#change(address, { nonce, balance, code: (account && codes.get(account.codeHash)) ?? NO_CODE })
  }

  deleteAccount(address: Address): Promise<void> {
    return this.putAccount(address)
  }

  modifyAccountFields(address: Address, { nonce, balance }: AccountFields): Promise<void> {
    return this.#change(address, { ...(nonce !== undefined && { nonce }), ...(balance !== undefined && { balance }) })
  }

  putCode(address: Address, bytes: Uint8Array): Promise<void> {
    return this.#change(address, { code: hashedCode(new Uint8Array(bytes)) })
  }

  async getCode(address: Address): Promise<Uint8Array> {
    return (await this.#state.account(toHex(address.bytes))).code.bytes
  }

  async getCodeSize(address: Address): Promise<number> {
    return (await this.getCode(address)).length
  }

  async getStorage(address: Address, slot: Uint8Array): Promise<Uint8Array> {
    this.checkTime()
    return bigIntToBytes((await this.#state.get(keyOf(address, slot))) as bigint)
  }

  async putStorage(address: Address, slot: Uint8Array, value: Uint8Array): Promise<void> {
    const key = keyOf(address, slot)
    await this.#state.get(key)
    this.#state.set(key, bytesToBigInt(value))
  }

  /** Asked for a new contract, whose address has no storage. */
  async clearStorage(): Promise<void> {}

  async checkpoint(): Promise<void> {
    this.#marks.push(this.#state.mark())
  }

  async commit(): Promise<void> {
    this.#marks.pop()
  }

  async revert(): Promise<void> {
    this.#state.revert(this.#marks.pop() as number)
  }

  clearCaches(): void {}
  readonly getStateRoot = noRoot
  readonly setStateRoot = noRoot
  readonly hasStateRoot = noRoot
  readonly shallowCopy = noRoot

  async #change(address: Address, fields: object): Promise<void> {
    const key = toHex(address.bytes)
    const former = await this.#state.account(key)
    this.#state.set(key, { ...former, ...fields })
  }
}
