// node aedes.cjs PORT: aedes on loopback, with its sessions in memory. Nobody may publish to out/.../denied.
const { createServer } = require('node:net')
const { pathToFileURL } = require('node:url')

function authorizePublish (client, packet, done) {
  done(packet.topic.startsWith('out/') && packet.topic.endsWith('/denied') ? new Error('denied') : null)
}

async function main () {
  const { Aedes } = await import(pathToFileURL(require.resolve('aedes')))
  const broker = await Aedes.createBroker({ authorizePublish })
  createServer({ noDelay: true }, broker.handle).listen(Number(process.argv[2]), '127.0.0.1')
}

main()
