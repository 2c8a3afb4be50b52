// The first code in a sandboxed process that runs a third party's hooks. It answers one question.
import { Socket } from 'node:net'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import { messageOf } from '../../../base/coded-error.js'
import { isRecord } from '../../../base/fields.js'
import { serial } from '../../../base/serial.js'
import { DESCRIPTORS } from '../../bus/protocol.js'
import { MODULE_ENTRY } from '../../sandbox/launch-plan.js'
import { askHooks, type Question } from './ask-hooks.js'
import { messagesFrom, send } from './hooks-protocol.js'

const socket = new Socket({ fd: DESCRIPTORS.bus }).on('close', () => process.exit())
const messages = messagesFrom(socket)
const inTurn = serial()

function readText(path: string): Promise<string> {
  return inTurn(async () => {
    await send(socket, { read: path })
    const { text, failure } = (await messages.next()).value as { text: string; failure?: string }
    if (failure !== undefined) throw new Error(failure)
    return text
  })
}

async function answer(moduleFolder: string): Promise<void> {
  const question = (await messages.next()).value as Question
  const { default: hooks } = await import(pathToFileURL(join(moduleFolder, MODULE_ENTRY)).href)
  if (!isRecord(hooks)) throw new Error('their default export must be defineHooks({ … })')
  await send(socket, { answer: await askHooks(hooks, question, readText) })
}

const fail = (error: unknown): Promise<void> => send(socket, { failure: messageOf(error) })
process.on('uncaughtException', fail)
answer(process.argv[2] ?? '').catch(fail)
