// The grammar of `image`, `kubernetes` and `parent`.
import { type Command, Option } from 'commander'
import { collect, command, logLevelOption } from './options.js'

function withInputs(target: Command): Command {
  return target
    .option('--kernel <file>', "a bzImage or a Debian kernel package, in place of the lock's")
    .option('--kernel-config <file>', "that kernel's configuration (default: <kernel>.config)")
    .option('--kernel-module <file>', 'a module of that kernel, such as nsm.ko (repeatable)', collect)
    .option('--stub <file>', "systemd's EFI stub, in place of the lock's")
    .option(
      '--debian-mirror <url>',
      "where Debian's packages are (repeatable; default: $REDOUBT_DEBIAN_MIRROR, else apt's)",
      collect,
    )
    .option('--npm-registry <url>', "where npm's packages are (default: npm's own)")
}

function bootOption(): Option {
  return new Option('--boot <how>', "from the GPT disk, as clouds do, or the UKI by QEMU's -kernel")
    .choices(['disk', 'direct'])
    .default('disk')
}

export function addImageCommands(program: Command): void {
  const image = program.command('image').description('build, measure and boot enclave images')

  withInputs(
    command(image, 'build <manifest>', 'turn a manifest into a bootable, reproducible image')
      .addOption(new Option('--target <name>', 'the platform').choices(['tdx', 'azure', 'nitro']).makeOptionMandatory())
      .requiredOption('--out <folder>', 'where the files go; an earlier image there is replaced')
      .option('--simulator', 'carry the simulator, to boot without hardware: another image, with another workload ID')
      .option('--lock <file>', "the pinned inputs (default: redoubt.lock beside the manifest, else this release's)"),
  )
    .option('--cache <folder>', 'where downloads are kept (default: ~/.cache/redoubt/inputs)')
    .option('--offline', 'never download')
    .option('--operator <address>', 'for a Commit-Boost file: who may provision secrets (repeatable)', collect)
    .option('--control <host:port>', 'for a Commit-Boost file: the control port')
    .action(async (manifest, flags) => (await import('../commands/image-build.js')).imageBuild(manifest, flags))

  withInputs(
    command(image, 'lock [file]', "pin today's kernel, stub, Node and libraries (default: redoubt.lock)"),
  ).action(async (file, flags) => (await import('../commands/image-lock.js')).imageLock(file, flags))

  command(image, 'measure <path>', "predict the registers and workload ID of a build's folder, a UKI or an EIF")
    .option('--mrtd <hex>', "on TDX: the firmware's measurement (repeatable)", collect)
    .option('--rtmr0 <hex>', "on TDX: the machine's configuration (repeatable)", collect)
    .option('--machine <file>', 'on TDX: take mrtd, rtmr0, mrconfigid, xfam and tdattributes from a measurements file')
    .option('--firmware <file>', 'on TDX: compute MRTD from this firmware')
    .option('--qemu-version <major>', 'with --firmware: MRTD is different before QEMU 9 (default: 10)')
    .option('--acpi <loader,rsdp,tables>', "with --firmware and --memory: compute RTMR0 from QEMU's three ACPI digests")
    .option('--memory <size>', "with --acpi: the guest's memory, such as 4GiB")
    .option('--xfam <hex>', "on TDX: the guest's features (default: GCP's for a disk, QEMU's for a direct boot)")
    .option('--tdattributes <hex>', "on TDX: the guest's attributes (default: SEPT_VE_DISABLE alone)")
    .option('--mrconfigid <hex>', 'on TDX (default: zero)')
    .addOption(bootOption())
    .addOption(
      new Option('--target <name>', "for someone else's UKI (default: tdx)").choices(['tdx', 'azure', 'nitro']),
    )
    .option('--event-log <file>', "a boot's TPM log or CCEL; a refusal names the first event that is not as predicted")
    .option('--commit <text>', "for the policy contract: the source's commit (default: the image's SHA-256)")
    .option('--source <url>', 'for the policy contract: where the source is (repeatable)', collect)
    .option('--out <folder>', "where the policy, measurements and call data go (default: a build's own folder)")
    .action(async (path, flags) => (await import('../commands/image-measure.js')).imageMeasure(path, flags))

  command(image, 'boot <folder> [qemu-arguments...]', 'run an image under QEMU; arguments after -- go to QEMU')
    .option(
      '--state <folder>',
      "for the store's disk, the simulator's root and the firmware's log (default: <folder>/state)",
    )
    .option(
      '--forward <listener=host:port>',
      'where to reach a listener (repeatable; default: a free port on loopback)',
      collect,
    )
    .option('--isolated', 'let the guest reach nothing outside')
    .option('--memory <size>', "the guest's memory (default: 1GiB more than the modules' limits)")
    .option('--cpus <n>', "the guest's processors", '2')
    .addOption(bootOption())
    .option('--firmware <file>', 'an OVMF.fd (default: the installed one)')
    .option('--tpm', 'attach swtpm, so that the firmware keeps a log')
    .addOption(
      new Option('--accelerator <name>', 'default: tdx where the machine and the image have it').choices([
        'tdx',
        'emulated',
      ]),
    )
    .option('--guest-cid <n>', "on TDX with a parent: the guest's vsock context", '3')
    .option('--qemu <program>', 'the QEMU to run', 'qemu-system-x86_64')
    .option('--print-command', "print QEMU's command, and exit")
    .action(async (folder, rest, flags) => (await import('../commands/image-boot.js')).imageBoot(folder, rest, flags))

  command(program, 'kubernetes <folder>', 'write the Kubernetes objects that run a built image, as YAML')
    .option('--out <file>', 'where they go (default: standard output)')
    .option('--container <image>', "the container with Redoubt, the image's files and QEMU or nitro-cli")
    .option('--name <name>', "default: from the manifest's peers, else its name")
    .option('--namespace <name>', "default: from the manifest's peers, else default")
    .option('--replicas <n>', 'default: 3 in a fleet, else 1')
    .option('--cpus <n>', "the enclave's processors (default: 2)")
    .option('--memory <size>', "the enclave's memory (default: 1GiB more than the modules' limits)")
    .option('--storage-class <name>', "for the store (default: the cluster's)")
    .option('--allow <host:port>', 'a target that an operator provisions (repeatable)', collect)
    .option('--monitoring-namespace <name>', 'where Prometheus runs (default: monitoring)')
    .option('--no-operator', 'do without the Prometheus Operator, and annotate the pods')
    .action(async (folder, flags) => (await import('../commands/kubernetes.js')).kubernetes(folder, flags))

  command(
    program,
    'parent',
    'carry ports, connections, logs, metrics, time and storage for an enclave beside this machine',
  )
    .option(
      '--listen <address>',
      'vsock:PORT, vsock:CID:PORT for one enclave alone, or unix:PATH (default: vsock:7900)',
    )
    .option(
      '--image <path>',
      "take the port, and allow the targets that the modules are granted, from a build's folder or EIF",
    )
    .option(
      '--allow <host:port>',
      'a target that the enclave may reach; * stands for a host, subdomain or port (repeatable)',
      collect,
    )
    .option('--state <folder>', "where the store's ciphertext goes")
    .option('--publish <listener=host:port>', "listen there, in place of the manifest's address (repeatable)", collect)
    .option('--metrics <host:port>', "serve the enclave's and the parent's /metrics, and /health")
    .addOption(
      new Option('--heartbeat [address]', "answer Nitro's heartbeat; not with nitro-cli, which does").preset(
        'vsock:9000',
      ),
    )
    .addOption(logLevelOption())
    .action(async (flags) => (await import('../commands/parent.js')).parent(flags))
}
