#!/usr/bin/env node
// The command line's grammar. Each command's code is loaded only when it runs.
import { Command, CommanderError, Option } from 'commander'
import { CodedError } from '../attestation/coded-error.js'
import { VERSION } from '../runtime/version.js'
import { reportFailure } from './output.js'

const collect = (value: string, earlier: string[] = []): string[] => [...earlier, value]
const isJson = process.argv.includes('--json')

const program = new Command('redoubt')
  .description('Runs measured, sandboxed modules in an enclave, and verifies enclaves.')
  .version(VERSION)
  .addHelpText('after', '\nExit codes: 0 success, 2 checked and refused, 1 could not check or run.')
  .exitOverride()
  .configureOutput({ outputError: () => {} })

function command(usage: string, description: string): Command {
  return program.command(usage).description(description).option('--json', 'print the result as JSON')
}

function withChecks(target: Command): Command {
  return target
    .option('--workload-id <hex>', 'accept only this workload (repeatable)', collect)
    .option('--trust-root <file>', "trust a simulator's root in place of Intel's")
    .option('--collateral <file>', "Intel's collateral, in place of any that comes with the evidence")
    .option('--allow-tcb <statuses>', 'accept these TCB statuses besides UpToDate (comma-separated)', collect)
    .option('--allow-debug', 'accept a debug enclave, whose memory its owner can read')
    .option('--allow-no-sandbox', 'accept an enclave that runs its modules unconfined')
    .option('--require-sept-ve-disable', 'refuse an enclave without the SEPT_VE_DISABLE attribute')
    .option('--refuse-service-td', 'refuse an enclave that is bound to a service TD')
}

command('run <manifest>', 'measure a manifest and run its modules')
  .option('--platform <name>', 'tdx, sim-tdx or none', 'tdx')
  .option('--state <folder>', "where the store and the simulator's root go")
  .option('--collateral <file>', "on tdx: Intel's collateral for this machine, to serve to verifiers")
  .option('--secrets <folder>', 'on none: the folder of secret files (default: <state>/secrets)')
  .option('--no-sandbox', 'run modules unconfined, for development on macOS and Windows')
  .addOption(new Option('--log-level <level>', 'the least that is logged').choices(['debug', 'info', 'warn', 'error']))
  .action(async (manifest, flags) => (await import('./run.js')).run(manifest, flags))

command('inspect <manifest>', 'show modules, effective grants and measurements without running')
  .option('--platform <name>', 'tdx or sim-tdx (default: tdx with --measurements, else sim-tdx)')
  .option('--measurements <file>', "the image's boot registers, from which to compute its workload ID")
  .option('--no-sandbox', 'measure as `run --no-sandbox` does')
  .action(async (manifest, flags) => (await import('./inspect.js')).inspect(manifest, flags))

withChecks(command('verify <evidence>', "verify a quote, or a challenge endpoint's reply; - reads standard input"))
  .option('--at <time>', 'check dates against this time: Unix seconds or ISO 8601')
  .option('--event-log <file>', 'a module log or a CCEL to replay against the quote')
  .option('--nonce <hex>', 'the challenge that the quote must answer')
  .action(async (evidence, flags) => (await import('./verify.js')).verify(evidence, flags))

withChecks(command('attest <url>', 'verify a running enclave over attested TLS, and list its modules'))
  .option('--save-cert <file>', 'save the attested certificate, for curl --cacert and other plain TLS clients')
  .option('--listener <name>', 'the listener that must answer: control or <module>.<listener>')
  .action(async (url, flags) => (await import('./attest.js')).attest(url, flags))

command('workload-id <file>', 'compute the workload IDs of a quote or a measurements file')
  .addOption(
    new Option('--formula <name>', "the policy contract's formula").choices(['current', 'masked']).default('current'),
  )
  .action(async (file, flags) => (await import('./workload-id.js')).workloadId(file, flags))

withChecks(command('provision <url>', 'verify an enclave against --workload-id, then send it secrets'))
  .option('--operator-key <file>', "a file with an operator's private key (default: $REDOUBT_OPERATOR_KEY)")
  .option('--secret <module.name=file>', 'send a file as a secret; - reads standard input (repeatable)', collect)
  .option('--secret-env <module.name=variable>', 'send an environment variable as a secret (repeatable)', collect)
  .option('--parameter <module.name=value>', 'send a parameter (repeatable)', collect)
  .option('--store-key <file>', "send the store's key: 32 bytes, or 64 hex digits")
  .option('--keystore <files...>', "EIP-2335 keystores, which together replace the signer's keys")
  .option('--password-file <files...>', 'one for all keystores, or one for each in the same order')
  .option('--signer <module>', "the signer's name in the manifest", 'signer')
  .action(async (url, flags) => (await import('./provision.js')).provision(url, flags))

try {
  await program.parseAsync()
} catch (error) {
  if (!(error instanceof CommanderError)) reportFailure(error, isJson)
  else if (error.code.startsWith('commander.help') || error.exitCode === 0) process.exitCode = error.exitCode
  else reportFailure(new CodedError('USAGE', `${error.message.replace(/^error: |\.$/g, '')}. See --help.`), isJson)
}
