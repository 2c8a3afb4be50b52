// `npm run bench`, or `npm run bench -- bus` for one part.
import { cpus } from 'node:os'
import { benchAssertions } from './assertions.js'
import { benchBuilder } from './builder.js'
import { benchBus } from './bus.js'
import { benchFleet } from './fleet.js'
import { benchGateway } from './gateway.js'
import { benchHandshakes } from './handshakes.js'
import { benchImage } from './image.js'
import { benchIntake } from './intake.js'
import { benchNitro } from './nitro.js'
import { benchPbs } from './pbs.js'
import { benchPbsMemory } from './pbs-memory.js'
import { benchProgram } from './program.js'
import { benchProofs } from './proofs.js'
import { benchSigner } from './signer.js'
import { benchStart } from './start.js'
import { benchVerification } from './verification.js'

const benches = {
  verification: benchVerification,
  nitro: benchNitro,
  handshakes: benchHandshakes,
  bus: benchBus,
  signer: benchSigner,
  start: benchStart,
  pbs: benchPbs,
  'pbs-memory': benchPbsMemory,
  builder: benchBuilder,
  intake: benchIntake,
  image: benchImage,
  program: benchProgram,
  gateway: benchGateway,
  proofs: benchProofs,
  assertions: benchAssertions,
  fleet: benchFleet,
}
const chosen = process.argv.slice(2)
const unknown = chosen.find((name) => !(name in benches))
if (unknown) throw new Error(`There is no benchmark "${unknown}". Choose from ${Object.keys(benches).join(', ')}.`)

console.log(`Node ${process.version}, ${cpus().length} × ${cpus()[0].model}\n`)
console.log('| Measure | Redoubt | Baseline | Ratio | Target |\n|---|---|---|---|---|')
for (const name of chosen.length > 0 ? chosen : Object.keys(benches)) {
  for (const row of await benches[name]()) {
    console.log(`| ${row.name} | ${row.ours} | ${row.baseline} | ${row.ratio.toFixed(2)} | ${row.target} |`)
  }
}
