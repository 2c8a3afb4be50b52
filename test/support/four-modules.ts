// A manifest with every built-in module and one of its own, whose source is `OWN`, in own.js.
const ADDRESS = `0x${'12'.repeat(20)}`
const RELAY = `https://0x${'a99a76ed7796f7be22d5b7e85deeb7c5677e88e511e0b337618f8c4eb61349b4bf2d153f649f7b53359fe8b94a38e44c'}@relay.example`
export const FOUR = `name = "four"
operators = ["${ADDRESS}"]
[control]
listen = "0.0.0.0:7936"
[modules.signer]
use = "signer"
config = { chain = "hoodi" }
[modules.pbs]
use = "pbs"
config = { chain = "hoodi", relays = [{ url = "${RELAY}" }] }
[modules.flashtestation]
use = "flashtestation"
config = { chain = "hoodi", rpc_url = "http://node.example:8545", policy = "${ADDRESS}" }
[modules.builder]
use = "builder"
config = { chain = "hoodi", node_url = "ws://node.example:8546", beacon_url = "http://node.example:5052", relays = [{ url = "https://relay.example" }] }
[modules.own]
source = "./own.js"
`
export const OWN = "export default { name: 'own', start() {} }\n"
