// A third party's hooks are as untrusted as its module. They run in the same sandbox, with no grant at all.
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Duplex } from 'node:stream'
import * as z from 'zod'
import type { Grants } from '../../../attestation/module-events.js'
import { CodedError, codeOf, messageOf } from '../../../base/coded-error.js'
import { parseShape, printable } from '../../../base/malformed.js'
import { DESCRIPTORS } from '../../bus/protocol.js'
import type { Files } from '../../host/measurement/files.js'
import { readRuntimeCode } from '../../host/measurement/runtime-code.js'
import type { ReadText } from '../../module/setting-files.js'
import { readInstalledAddon } from '../../sandbox/koffi-binary.js'
import { GUEST_FILES } from '../../sandbox/launch-plan.js'
import { createLinuxSandbox } from '../../sandbox/linux-sandbox.js'
import { createNoSandbox } from '../../sandbox/no-sandbox.js'
import type { LaunchedProcess, Sandbox } from '../../sandbox/sandbox.js'
import { Stage } from '../../sandbox/stage.js'
import { BUILD_FOLDER, HOST_FOLDER } from '../build-folder.js'
import type { Question } from './ask-hooks.js'
import { HOOKS_RUNNER, messagesFrom, send } from './hooks-protocol.js'

const NO_GRANTS: Grants = {
  calls: [],
  connect: [],
  listen: {},
  secrets: [],
  parameters: [],
  store: false,
  logs: false,
  flashtestation: false,
  memory: 512 * 2 ** 20,
}

const messageSchema = z.union([
  z.strictObject({ read: z.string() }),
  z.strictObject({ failure: z.string() }),
  z.strictObject({ answer: z.looseObject({}) }),
])

export type Confinement = {
  /** False only where the modules themselves run without a sandbox. */
  readonly sandbox: boolean
  readonly limitSeconds: number
}

/** Gives whatever the hooks answered, which the caller must check. */
export async function askConfined(
  files: Files,
  question: Question,
  readText: ReadText,
  { sandbox, limitSeconds }: Confinement,
): Promise<unknown> {
  const stage = new Stage({ inMemory: false })
  try {
    let killedFor: string | undefined
    const kill = (reason: string): void => {
      killedFor ??= reason
      launched.child.kill('SIGKILL')
    }
    const launched = (await openSandbox(stage, sandbox)).launch({
      name: 'hooks',
      files,
      grants: NO_GRANTS,
      onExcess: kill,
    })
    const exited = once(launched.child, 'exit')
    const timer = setTimeout(kill, limitSeconds * 1000, `took more than ${limitSeconds} s (start_seconds)`)
    let answer: unknown
    try {
      await launched.confinement
      answer = await converse(launched, question, readText)
    } finally {
      clearTimeout(timer)
      launched.child.kill('SIGKILL')
      await exited
      killedFor = launched.release() ?? killedFor
    }
    if (answer !== undefined) return answer
    throw new CodedError('MODULE_INVALID', `their process ${killedFor ?? 'ended without an answer'}`)
  } finally {
    stage.remove()
  }
}

async function openSandbox(stage: Stage, isConfining: boolean): Promise<Sandbox> {
  const runtime = await readRuntimeCode(HOST_FOLDER, await readInstalledAddon())
  const guestFiles = new Map(runtime.guestFiles).set(
    GUEST_FILES.guest,
    await readFile(join(BUILD_FOLDER, HOOKS_RUNNER)),
  )
  const withRunner = { ...runtime, guestFiles }
  return isConfining ? createLinuxSandbox(stage, withRunner, stage.folder) : createNoSandbox(stage, withRunner)
}

/** Undefined if the process ends first. */
async function converse({ child }: LaunchedProcess, question: Question, readText: ReadText): Promise<unknown> {
  const stream = (child.stdio[DESCRIPTORS.bus] as Duplex).on('error', () => {})
  await send(stream, question)
  try {
    for await (const received of messagesFrom(stream)) {
      const message = parseShape(messageSchema, received)
      if ('answer' in message) return message.answer
      if ('failure' in message) throw new CodedError('MODULE_INVALID', printable(message.failure))
      const reply = await readText(message.read).then(
        (text) => ({ text }),
        (error: unknown) => ({ failure: messageOf(error) }),
      )
      // Waiting keeps a process that asks without reading from filling the planner's memory.
      await send(stream, reply)
    }
  } catch (error) {
    if (codeOf(error) !== 'ECONNRESET' && codeOf(error) !== 'EPIPE') throw error
  }
  return undefined
}
