// The warden: the module that stands between the host and a program, inside the program's namespaces.
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { BusBridge, portsOf } from '../bus/bridge.js'
import { CodedError, type Context, defineModule } from '../module/index.js'
import { PROGRAM_FILES, PROGRAM_PATHS } from '../sandbox/launch-plan.js'
import { bridgeIn, bridgeOut, flushRelays, isListening, listenOn } from './bridges.js'
import { writeSecrets, writeSystemFiles } from './files.js'
import { serveLocally } from './local-services.js'
import { prepareLaunch, type Running } from './process.js'
import type { ProgramSettings } from './settings.js'

const READY_POLL_MS = 20
/** A program that gives no sign of being ready counts as such once it has lasted this long. */
const UNSEEN_START_MS = 500
const BUS_SOCKET = `${PROGRAM_PATHS.run}/bus`

const services = JSON.parse(readFileSync(`${PROGRAM_PATHS.module}/${PROGRAM_FILES.services}`, 'utf8')) as string[]
const bridge = new BusBridge(services)
let running: Running | undefined
let hasJoinedBus = false

async function environmentOf(context: Context<ProgramSettings>): Promise<Record<string, string>> {
  const { grants, settings } = context
  await listenOn({ path: BUS_SOCKET }, 'The bus', (socket) => {
    hasJoinedBus = true
    bridge.attach(socket, context)
  })
  const listed = (names: readonly string[]): string =>
    portsOf(names)
      .map((pair) => pair.join('='))
      .join()
  return {
    HOME: grants.data ? PROGRAM_PATHS.data : PROGRAM_PATHS.scratch,
    REDOUBT_BUS: BUS_SOCKET,
    REDOUBT_CALLS: listed(grants.calls),
    REDOUBT_SERVICES: listed(services),
    ...(await serveLocally(context)),
    ...Object.fromEntries(settings.env),
  }
}

/** Until it listens on each of its ports, and has joined the bus if it has services. */
async function untilReady({ settings, log }: Context<ProgramSettings>, { ended }: Running): Promise<void> {
  let ending: string | undefined
  void ended.then(({ how }) => {
    ending = how
  })
  const waitFor = async (what: string, isThere: () => Promise<boolean> | boolean): Promise<void> => {
    const reminder = setTimeout(() => log.warn(`Still waiting for the program to ${what}`), 5000)
    while (ending === undefined && !(await isThere())) await sleep(READY_POLL_MS)
    clearTimeout(reminder)
    if (ending !== undefined) throw new CodedError('PROGRAM_FAILED', `The program ${ending} before it came to ${what}.`)
  }
  for (const [, port] of settings.ports) {
    const shared = settings.connect.find((target) => target.trim().endsWith(`:${port}`))
    const hint = shared ? ', which a connect target has too, so it must listen on 127.0.0.1 alone' : ''
    await waitFor(`listen on port ${port}${hint}`, () => isListening(port))
  }
  const lasted = performance.now() + (settings.ports.length + services.length === 0 ? UNSEEN_START_MS : 0)
  await waitFor(`run for ${UNSEEN_START_MS} ms`, () => performance.now() >= lasted)
  if (services.length > 0) await waitFor('join the bus', () => hasJoinedBus)
}

export default defineModule<ProgramSettings>({
  name: 'program',
  services: bridge.services,
  async start(context) {
    const { settings, log } = context
    await writeSecrets(context)
    writeSystemFiles(await bridgeOut(context))
    const environment = await environmentOf(context)
    const [runProgram, runSetup] = await Promise.all([prepareLaunch(), settings.setup.length > 0 && prepareLaunch()])
    if (runSetup) {
      const { code, how } = await runSetup(settings.setup, environment).ended
      if (code !== 0) throw new CodedError('PROGRAM_FAILED', `With its setup arguments, the program ${how}.`)
    }
    const program = runProgram(settings.args, environment)
    await untilReady(context, program)
    bridgeIn(context)
    running = program
    void program.ended.then(async ({ code, how }) => {
      if (running !== program) return
      log.error(`The program ${how}`)
      await flushRelays()
      process.exit(code)
    })
  },
  async stop() {
    const program = running
    running = undefined
    await program?.stop()
    await flushRelays()
  },
})
