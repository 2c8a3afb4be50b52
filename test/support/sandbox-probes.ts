/** Runs in a module, and gives the outcome of each thing that it must not be able to do. */
export async function tryEverything({ require }, { folder, file = 'secret.txt', tcpPort, udpPort }) {
  const fs = require('node:fs')
  const net = require('node:net')
  const { once } = require('node:events')
  const secret = `${folder}/${file}`
  // Below `net.connect`, which asks the host, so that it is the kernel that answers.
  const dial = (binding, kind, ...address) =>
    new Promise((resolve, reject) => {
      const { [kind]: Handle, [`${kind}ConnectWrap`]: Request, constants } = process.binding(binding)
      const handle = new Handle(constants.SOCKET)
      const oncomplete = (status) => {
        handle.close()
        if (status === 0) resolve()
        else reject({ code: require('node:util').getSystemErrorName(status) })
      }
      const status = handle.connect(Object.assign(new Request(), { oncomplete }), ...address)
      if (status !== 0) oncomplete(status)
    })
  const attempts = {
    readSync: () => fs.readFileSync(secret),
    readAsync: () => fs.promises.readFile(secret),
    readInWorker: () => {
      const code = `require('worker_threads').parentPort.postMessage(require('fs').readFileSync(${JSON.stringify(secret)}))`
      return once(new (require('node:worker_threads').Worker)(code, { eval: true }), 'message')
    },
    list: () => fs.readdirSync(folder),
    readHostEnvironment: () => fs.readFileSync(`/proc/${process.ppid}/environ`),
    write: () => fs.writeFileSync(`${folder}/written.txt`, 'x'),
    writeOwnFolder: () => fs.writeFileSync('./written.txt', 'x'),
    truncate: () => fs.truncateSync(secret),
    tcp: () => dial('tcp_wrap', 'TCP', '127.0.0.1', tcpPort),
    listen: () => once(net.createServer().listen(0, '127.0.0.1').unref(), 'listening'),
    udp: () =>
      new Promise((resolve, reject) => {
        const socket = require('node:dgram').createSocket('udp4').on('error', reject)
        socket.send('x', udpPort, '127.0.0.1', (error) => (error ? reject(error) : resolve()))
      }),
    unix: () => dial('pipe_wrap', 'Pipe', `${folder}/socket`),
    spawn: () => require('node:child_process').execFileSync(process.execPath, ['-v'], { stdio: 'inherit' }),
    signalHost: () => process.kill(process.ppid, 'SIGCONT'),
  }
  const outcomes = {}
  for (const [name, attempt] of Object.entries(attempts)) {
    try {
      await attempt()
      outcomes[name] = 'allowed'
    } catch (error) {
      outcomes[name] = error.code ?? error.message
    }
  }
  return outcomes
}
