// A module that runs the functions that a test sends it, so that each test can say what its module does.
import { createServer } from 'node:http'
import { createRequire } from 'node:module'
import { buffer } from 'node:stream/consumers'
import { deserialize, serialize } from 'node:v8'

const tools = { require: createRequire(import.meta.url), state: {} }

export default {
  name: 'puppet',
  services: {
    echo: (request) => request,
    custom: (request, call) => tools.state.custom(request, call),
  },
  start(context) {
    const server = createServer(async (request, response) => {
      const { source, argument } = deserialize(await buffer(request))
      try {
        const value = await new Function(`return ${source}`)()({ ...context, ...tools }, argument)
        response.end(serialize({ value }))
      } catch (error) {
        response.end(serialize({ error: { code: error.code, message: error.message } }))
      }
    })
    context.network.listen('puppet', server)
  },
  stop: (context) => tools.state.stop?.(context),
}
