import { hash } from 'node:crypto'
import { create } from '@chainsafe/bls-keystore'
import { SecretKey } from '@chainsafe/blst'

let draws = 0
const seeded = () => hash('sha256', `keystore ${draws++}`, 'buffer')

/** A keystore made by another implementation, with few rounds so that it opens at once. */
export async function makeKeystore(
  password = 'password',
  secret = SecretKey.fromKeygen(seeded()).toBytes(),
  kdf = 'pbkdf2',
) {
  const publicKey = SecretKey.fromBytes(secret).toPublicKey()
  const cost = kdf === 'pbkdf2' ? { c: 16, prf: 'hmac-sha256' } : { n: 16, r: 8, p: 1 }
  const params = { dklen: 32, salt: seeded().toString('hex'), ...cost }
  const keystore = await create(password, secret, publicKey.toBytes(), '', null, { function: kdf, params })
  return { keystore, password, publicKey, pubkey: publicKey.toHex() }
}
