import { startEnclave } from 'redoubt'
import { connectAttested, verifyEvidence } from 'redoubt/attestation'
import { expect, onTestFinished, test } from 'vitest'
import { openAzureDevice } from '../../attestation/platform/azure-device.js'
import { failureOf, manifestOf, puppet } from '../support/enclaves.js'
import { startAzureMachine } from './azure-stand-in.js'

test('an enclave runs on the vTPM, and a client verifies its modules over attested TLS', async () => {
  const { options, cloud, tool } = await startAzureMachine()
  const platform = await openAzureDevice(options)
  // The host takes the device for hardware, and would otherwise ask Intel for collateral.
  const enclave = await startEnclave(manifestOf({ worker: puppet() }), { platform, offline: true, log: { write() {} } })
  onTestFinished(() => enclave.close())
  const checks = { trustRoot: cloud.trust.trustRoot, workloadId: enclave.workloadId, offline: true }
  const proven = {
    platform: 'azure-tdx',
    azure: { akCertified: true },
    modules: [{ name: 'worker' }],
    modulesProven: true,
  }

  const { socket, attestation } = await connectAttested(enclave.endpoints.control, checks)
  socket.destroy()
  expect(attestation).toMatchObject(proven)

  const document = Buffer.from(JSON.stringify(await enclave.evidence('0x01')))
  expect(await verifyEvidence(document, { ...checks, nonce: '0x01' })).toMatchObject(proven)

  await tool(`pcrextend 12:sha256=${'ab'.repeat(32)}`)
  expect((await failureOf(connectAttested(enclave.endpoints.control, checks))).code).toBe('WORKLOAD_MISMATCH')
})
