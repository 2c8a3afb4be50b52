#!/usr/bin/env node
// The command line's grammar. Each command's code is loaded only when it runs.
import { Command, CommanderError, Option } from 'commander'
import { CodedError } from '../../base/coded-error.js'
import { VERSION } from '../../runtime/host/version.js'
import { addImageCommands } from './grammar/image.js'
import { addMevBoostFlags, withDoubleDashes } from './grammar/mev-boost.js'
import { collect, command, logLevelOption } from './grammar/options.js'
import { reportFailure } from './output/print.js'

const args = withDoubleDashes(process.argv.slice(2))
const isJson = args.includes('--json') || args.includes('--json=true')

const program = new Command('redoubt')
  .description('Runs measured, sandboxed modules in an enclave, and verifies enclaves.')
  .version(VERSION)
  .addHelpText('after', '\nExit codes: 0 success, 2 checked and refused, 1 could not check or run.')
  .exitOverride()
  .configureOutput({ outputError: () => {} })

function withCollateral(target: Command): Command {
  return target
    .option(
      '--collateral <path>',
      "Intel's collateral: one JSON file, or the files or folder of Intel's replies (repeatable)",
      collect,
    )
    .option('--pccs <url>', "fetch collateral from this service (default: $REDOUBT_PCCS, else Intel's when needed)")
    .option('--offline', 'never fetch collateral')
}

function protocolOption(): Option {
  const description = "Flashbots' protocol to speak; cvm-reverse-proxy's is certificate"
  return new Option('--protocol <name>', description)
    .choices(['post-handshake', 'certificate'])
    .default('post-handshake')
}

function operatorKeyOption(): Option {
  return new Option('--operator-key <file>', "a file with an operator's private key (default: $REDOUBT_OPERATOR_KEY)")
}

function withChecks(target: Command): Command {
  return withCollateral(target)
    .option('--cache <folder>', 'where fetched collateral is kept (default: ~/.cache/redoubt/collateral)')
    .option('--workload-id <hex>', 'accept only this workload (repeatable)', collect)
    .option('--policy <file>', 'a Flashbots measurements file, or a policy with further rules')
    .option(
      '--firmware <mrtd>',
      "trust this firmware: Google's for image hashes, or Azure's paravisor (repeatable)",
      collect,
    )
    .option('--expected-log <file>', 'the event log that you expect; a refusal names the first event that differs')
    .option('--trust-root <file>', "trust a simulator's root in place of the vendor's")
    .option('--allow-unpinned', 'accept a policy record that has no measurements')
    .option('--allow-tcb <statuses>', 'accept these TCB statuses besides UpToDate (comma-separated)', collect)
    .option('--allow-debug', 'accept a debug enclave, whose memory its owner can read')
    .option('--allow-no-sandbox', 'accept an enclave that runs its modules unconfined')
    .option('--require-sept-ve-disable', 'refuse an enclave without the SEPT_VE_DISABLE attribute')
    .option('--refuse-service-td', 'refuse an enclave that is bound to a service TD')
}

function withSidecar(target: Command): Command {
  return target
    .option('--operator <address>', 'without a manifest: who may provision secrets (repeatable)', collect)
    .option('--control <host:port>', 'without a manifest: the control port (default: a free one on loopback)')
}

function withHost(target: Command, defaultPlatform: string): Command {
  return withSidecar(withCollateral(target))
    .option('--print-manifest', 'print the manifest that these settings make, and exit')
    .option('--platform <name>', `tdx, nitro, azure-tdx, sim-tdx, sim-nitro or none (default: ${defaultPlatform})`)
    .option('--state <folder>', "where the store and the simulator's root go")
    .option(
      '--quote-service <url>',
      "on azure-tdx: what turns a report into a quote (default: Azure's metadata service)",
    )
    .option('--tpm <file>', "on azure-tdx: the vTPM's device (default: /dev/tpmrm0)")
    .option('--secrets <folder>', 'on none: the folder of secret files (default: <state>/secrets)')
    .option('--parent <address>', 'take ports, connections, the store and the log through `redoubt parent` there')
    .option('--no-sandbox', 'run modules unconfined, for development on macOS and Windows')
}

const DETECTED = "this machine's hardware, else none"

withHost(
  command(program, 'run [manifest]', 'measure a manifest or a Commit-Boost file ($CB_CONFIG), and run its modules'),
  `tdx; for a Commit-Boost file, ${DETECTED}`,
)
  .option('--peer <host:port>', "call this peer too, besides the manifest's (repeatable)", collect)
  .option('--simulator-root <file>', "keep the simulator's root and its key here, so that peers can share them")
  .option('--watch', 'on a simulator or none: rebuild and restart when the manifest or a source is saved')
  .addOption(logLevelOption())
  .action(async (manifest, flags) => (await import('./commands/run.js')).run(manifest, flags))

const pbs = program.command('pbs').description("run the PBS module with mev-boost's flags, which take one dash or two")
const mevBoostFlags = addMevBoostFlags(pbs)
withHost(pbs, DETECTED).action(async (flags) => (await import('./commands/pbs.js')).pbs(mevBoostFlags(), flags))

withSidecar(command(program, 'inspect <manifest>', 'show modules, effective grants and measurements without running'))
  .option('--platform <name>', 'as for run (default: that of --measurements, else sim-tdx)')
  .option('--measurements <file>', "the image's boot registers, from which to compute its workload ID")
  .option('--no-sandbox', 'measure as `run --no-sandbox` does')
  .action(async (manifest, flags) => (await import('./commands/inspect.js')).inspect(manifest, flags))

withChecks(
  command(
    program,
    'verify <evidence>',
    'verify evidence from TDX, Nitro or Azure, raw or as text; - reads standard input',
  ),
)
  .option('--at <time>', 'check dates against this time: Unix seconds or ISO 8601')
  .option('--event-log <file>', 'a module log, CCEL, TPM log or dstack log to replay against the evidence')
  .option('--nonce <hex>', 'the challenge that the quote must answer')
  .action(async (evidence, flags) => (await import('./commands/verify.js')).verify(evidence, flags))

withChecks(command(program, 'attest <url>', 'verify a running enclave over attested TLS, and list its modules'))
  .option('--save-cert <file>', 'save the attested certificate, for curl --cacert and other plain TLS clients')
  .option('--listener <name>', 'the listener that must answer: control or <module>.<listener>')
  .addOption(protocolOption())
  .action(async (url, flags) => (await import('./commands/attest.js')).attest(url, flags))

withChecks(command(program, 'proxy <url>', 'serve plain HTTP on a local port, and pass it to a verified enclave'))
  .option('--listen <host:port>', 'the local address; port 0 picks a free one', '127.0.0.1:8080')
  .option('--allow-host <name...>', 'host names that a proxy on loopback answers to, besides localhost')
  .option('--listener <name>', 'the listener that must answer: control or <module>.<listener>')
  .addOption(protocolOption())
  .action(async (url, flags) => (await import('./commands/proxy.js')).proxy(url, flags))

command(program, 'workload-id <file>', 'compute the workload IDs of a quote or a measurements file')
  .addOption(
    new Option('--formula <name>', "the policy contract's formula").choices(['current', 'masked']).default('current'),
  )
  .action(async (file, flags) => (await import('./commands/workload-id.js')).workloadId(file, flags))

withChecks(
  command(program, 'provision <url>', 'verify an enclave against --workload-id or --policy, then send it secrets'),
)
  .addOption(operatorKeyOption())
  .option('--secret <module.name=file>', 'send a file as a secret; - reads standard input (repeatable)', collect)
  .option('--secret-env <module.name=variable>', 'send an environment variable as a secret (repeatable)', collect)
  .option('--parameter <module.name=value>', 'send a parameter (repeatable)', collect)
  .option('--config <file>', 'send the keys and secrets that a Commit-Boost file and its CB_ variables name')
  .option('--store-key <file>', "send the store's key: 32 bytes, or 64 hex digits")
  .option('--keystore <files...>', "EIP-2335 keystores, which together replace the signer's keys")
  .option('--password-file <files...>', 'one for all keystores, or one for each in the same order')
  .option('--keys-format <client>', "a client's layout: lighthouse, teku, lodestar, prysm or nimbus")
  .option('--keys-path <path>', "that client's keystores")
  .option('--secrets-path <path>', "that client's passwords")
  .option('--plain-keys <file>', 'a JSON list of validator secret keys in hex')
  .option('--proxy-dir <folder>', "import Commit-Boost's proxy store of plain files")
  .option('--proxy-keys-path <folder>', "import Commit-Boost's ERC-2335 proxy store")
  .option('--proxy-secrets-path <folder>', "that store's passwords")
  .option('--signer <module>', "the signer's name in the manifest", 'signer')
  .action(async (url, flags) => (await import('./commands/provision.js')).provision(url, flags))

const fleet = program.command('fleet').description("see an enclave's peers, approve upgrades, and move protected keys")

withChecks(command(fleet, 'status <url>', "list an enclave's peers, and the upgrades that it knows of")).action(
  async (url, flags) => (await import('./commands/fleet.js')).status(url, flags),
)

withChecks(command(fleet, 'approve <url>', "sign, as one operator, that another workload may have this one's keys"))
  .requiredOption('--to <workload-id>', 'the workload that may have them')
  .addOption(operatorKeyOption())
  .action(async (url, flags) => (await import('./commands/fleet.js')).approve(url, flags))

withChecks(command(fleet, 'move <url>', "move a module's protected keys and their history to a peer"))
  .requiredOption('--to <url>', "that peer's control port; the same URL lets a module that waits go on")
  .option('--module <name>', "the module's name in the manifest", 'signer')
  .addOption(operatorKeyOption())
  .action(async (url, flags) => (await import('./commands/fleet.js')).move(url, flags))

command(program, 'dev', 'run a chain, a relay and a proposer around a simulated enclave with the built-in modules')
  .option('--module <file>', "also run this module, or a manifest's own modules, and start anew when it is saved")
  .option(
    '--assertion <adopter=file>',
    "protect a contract with this assertion's creation bytecode (repeatable)",
    collect,
  )
  .option('--priority-sender <address>', 'let this signer send priority updates (repeatable)', collect)
  .option('--ordering <module>', 'let this module, from --module, rank the orders')
  .option('--archive [url]', 'run the archive, into this ClickHouse or else as lines of the log')
  .option('--blocks <n>', 'exit after this many blocks')
  .option('--port <base>', 'the first of seven ports on loopback; 0 picks free ones', '8545')
  .option('--slot-seconds <s>', 'the length of a slot', '2')
  .option('--chain-id <n>', "with a Unichain network's, the policy is at its address there", '1337')
  .option('--no-sandbox', 'run modules unconfined, for development on macOS and Windows')
  .addOption(logLevelOption())
  .action(async (flags) => (await import('./commands/dev.js')).dev(flags))

command(program.command('block').description('check blocks'), 'verify', 'check that a workload built a block')
  .requiredOption('--rpc-url <url>', 'a node of the chain, which is trusted for the block and its logs')
  .option('--block <block>', 'a number, a hash, a tag, or a range such as 100..latest', 'latest')
  .option('--follow', 'go on from that block, with the head')
  .option('--workload-id <hex>', 'accept this workload (repeatable)', collect)
  .option('--measurements <file>', 'accept the workloads of a measurements file')
  .option('--policy-address <address>', 'the policy contract (default: the known one on a Unichain network)')
  .action(async (flags) => (await import('./commands/block-verify.js')).blockVerify(flags))

command(
  program.command('contracts').description('deploy contracts'),
  'deploy',
  'put a flashtestation registry and policy on a chain',
)
  .requiredOption('--rpc-url <url>', 'a node of the chain')
  .requiredOption('--verifier <address>', "the chain's DCAP verifier")
  .option('--key <file>', 'a file with the private key that pays (default: $REDOUBT_DEPLOYER_KEY)')
  .option('--owner <address>', 'who may add workloads and upgrade the contracts (default: the payer)')
  .action(async (flags) => (await import('./commands/contracts-deploy.js')).contractsDeploy(flags))

const assertion = program.command('assertion').description('try a Credible Layer assertion')

function withAssertion(name: string, description: string): Command {
  return command(
    assertion,
    `${name} <file>`,
    `${description}; the file has its creation bytecode, as hex or an artifact`,
  )
    .requiredOption('--rpc-url <url>', 'a node that has the state')
    .requiredOption('--adopter <address>', 'the contract that it protects')
    .option('--args <hex>', "its constructor's arguments, ABI-encoded")
    .option('--gas <n>', 'the limit for one of its functions (default: 3000000)')
}

withAssertion('check', 'run it against one transaction')
  .requiredOption('--tx <hex>', 'the hash of a transaction on the chain, or a signed transaction')
  .option('--block <n>', 'for a signed transaction: the block whose state it runs on (default: latest)')
  .action(async (file, flags) => (await import('./commands/assertion.js')).check(file, flags))

withAssertion('backtest', 'run it against past blocks')
  .requiredOption('--blocks <range>', 'a number, or a range such as 100..latest')
  .action(async (file, flags) => (await import('./commands/assertion.js')).backtest(file, flags))

const module = program.command('module').description('start and build modules of your own')

command(module, 'new <folder>', 'write a working module, with its test and manifest').action(async (folder, flags) =>
  (await import('./commands/module-new.js')).moduleNew(folder, flags),
)

command(module, 'build <folder>', "bundle a folder's module.ts, or a named file, reproducibly, and print its hash")
  .option('--out <folder>', 'where it goes; an earlier build there is replaced (default: <folder>/dist)')
  .action(async (folder, flags) => (await import('./commands/module-build.js')).moduleBuild(folder, flags))

command(program, 'doctor', 'say what this machine offers, and what follows from it').action(async (flags) =>
  (await import('./commands/doctor.js')).doctor(flags),
)

addImageCommands(program)

try {
  await program.parseAsync(args, { from: 'user' })
} catch (error) {
  if (!(error instanceof CommanderError)) reportFailure(error, isJson)
  else if (error.code.startsWith('commander.help') || error.exitCode === 0) process.exitCode = error.exitCode
  else reportFailure(new CodedError('USAGE', `${error.message.replace(/^error: |\.$/g, '')}. See --help.`), isJson)
}
