import type { BuiltIn } from 'redoubt/module'
import { KEYSTORES_SECRET } from './contract.js'
import { settingsSchema, signingIdOf } from './settings.js'

export const signer: BuiltIn = {
  settings: settingsSchema,
  services: ['pubkeys', 'sign'],
  addons: { 'blst.node': '@chainsafe/blst' },
  // A keystore takes up to a second to decrypt, and on the platform `none` that is part of the start.
  startSeconds: 600,
  grants(settings, callers) {
    const { data: named } = settingsSchema.shape.callers.safeParse(settings.callers)
    if (!named) throw new Error('must give each signing ID in the manifest itself, so that it is measured')
    const stranger = Object.keys(named).find((name) => !callers.includes(name))
    if (stranger) throw new Error(`names the caller "${stranger}", but no module of that name calls the signer`)
    const owners = new Map<string, string>()
    for (const caller of callers) {
      const id = signingIdOf({ callers: named }, caller)
      if (owners.has(id))
        throw new Error(`gives ${owners.get(id)} and ${caller} one signing ID, so either could sign as the other`)
      owners.set(id, caller)
    }
    // The usual scrypt parameters take 256 MiB a keystore, and two are decrypted at once.
    return { secrets: [KEYSTORES_SECRET], memory: 768 * 2 ** 20 }
  },
}
