// Azure evidence does not carry its root, so the root's name and key are pinned here.
import { createPublicKey } from 'node:crypto'
import { OID } from '../x509/certificate.js'
import type { RootKey } from '../x509/chain.js'
import { oid, TAG } from '../x509/der.js'
import { element, objectId, sequence } from '../x509/der-writer.js'

/** SHA-256 of the certificate of Azure Virtual TPM Root Certificate Authority 2023. */
export const AZURE_ROOT_FINGERPRINT = '0xe6c596b17f8ffefba5c300f714cfb1260c6028704ecf7becc4ab5018efb00e95'

/** A CA that is trusted without its certificate. */
export type PinnedIssuer = RootKey & { readonly commonName: string; readonly from: number; readonly until: number }

const PRINTABLE_STRING = 0x13
const COUNTRY = oid('2.5.4.6')

function attribute(id: string, value: string): Buffer {
  return element(TAG.set, sequence(objectId(id), element(PRINTABLE_STRING, Buffer.from(value))))
}

const rsaKey = (modulus: string[]) =>
  createPublicKey({ format: 'jwk', key: { kty: 'RSA', n: modulus.join(''), e: 'AQAB' } })

const ROOT_NAME = 'Azure Virtual TPM Root Certificate Authority 2023'
const GLOBAL_CA_NAME = 'Global Virtual TPM CA - 03'

export const AZURE_ROOT: PinnedIssuer = {
  commonName: ROOT_NAME,
  subject: sequence(
    attribute(COUNTRY, 'US'),
    attribute(OID.organization, 'Microsoft Corporation'),
    attribute(OID.commonName, ROOT_NAME),
  ),
  from: Date.parse('2023-06-01T18:08:53Z'),
  until: Date.parse('2048-06-01T18:15:41Z'),
  key: rsaKey([
    'ugwzC91Env5tbTRp0oTVV6Y2olL7brxSt7xBx9ldU6xU7bb48v1ZGg-dajSvl1WiiZgZuhuHgcLvaz2wZjoEZF75SLYszC5aeKsG06NonfivVm',
    'J40xxU0lP91dbkc38cuWb-BIqVbOoITHqAUUBBO_JiX_mNgjg57TnMnuiOCMr_pkdekXKxefJQhMn2qCOfnjogmH8bk4wLeYN8VTsD8YCL4tho',
    '4dLNePr0uTW8J-02r0NxAe0Hui07RXEWREtpQtx-78BgczsUL9Krpwlv0C7wr8hSHD_mUlJdlrAsnAelwRjMRObZuVp3RUewAJos25xkvnAGLw',
    'YS6xD1ajxbWnWtQIynz2m5_FrcCv2xhm9Z4mW8qCBZxBVSWG-8hkSdP5-14S_BN2hqOXmpK9lsM8YI-Nv3WtLOeiIurxeqBAEEWOcSJMv5WJpm',
    'bJk9hSwG8FjeUpcHWXaGCBqF8EhqDiPTByCqUvzZIvukB0aOrQWi7pIqAeeSStXkI3FQEFUw0LBSiPma8SN3mYXtc-B8z3yo0AFvYCq1-X5W4K',
    'RT8bVe8WhOpL0CTBstMYUxL36MIRTavDrCcq4a_VPH2K5J02-xe3yy3Hh-RV4m-cWkl4AjAFlWApFJNrfDfT32TSZbyoaIyfAIjlJ91nZInIPi',
    '4SazOyeJ4TrABZ3W0suDWO8',
  ]),
}

/**
 * The root's intermediate for older machines. Their certificates name no address for it, and documents of that time
 * leave it out. Its own certificate has the SHA-256 fd7c92dabce4dcec9feaa30f8b087ada0598413189182152b881f5564064a29c.
 */
export const AZURE_GLOBAL_CA: PinnedIssuer = {
  commonName: GLOBAL_CA_NAME,
  subject: sequence(attribute(OID.commonName, GLOBAL_CA_NAME)),
  from: Date.parse('2025-04-24T18:01:17Z'),
  until: Date.parse('2027-04-24T18:01:17Z'),
  key: rsaKey([
    '2BmLYrOZGtHMUJIVNdY7JYF-sM40f1F0CBXVJ_I7k1DCZfdVaJMFD191n13qIO5rW1smFg_EiNAUp3IURpVfLtwIXFutfx3rR6piC7Q9HO-VAE',
    '4voLE0J6cCjwP5t_DBhslxRE698R144pVD3yIZsTuCJrjSdEfeW2WIcWy2JjmaVVHI_KM_fNAJ_B5SKks67JEEejYrhJopB5B3NfwqaDbp66_J',
    'EDTxeoMXsSK717Ci1ALlKpzbXEFnP_BK-RDffk3V-gDo1Jiq4lRmwiJz9Zv2gvg1h__mif_Gg6Ss3un3uzh4dgS_YcaiLJiQErSIeLIkXS2E7f',
    'IShppHczlp0Q',
  ]),
}
