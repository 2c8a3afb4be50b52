// Small protocols, and assertions that protect them. The precompiles' interfaces are declared as far as they are used.
import { encodeDeployData, encodeFunctionData, toHex } from 'viem'
import { compile } from '../../tools/build/contracts.js'
import { ALLOC, addressAt, TOKEN } from './orders.js'

const SOURCE = `// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

interface Erc20 {
    function transfer(address, uint256) external returns (bool);
    function balanceOf(address) external view returns (uint256);
}

contract Owned {
    address public owner;
    uint256 public note;
    function setOwner(address to) external { owner = to; }
    function setNote(uint256 to) external { note = to; }
    function pay(address payable to, uint256 value) external { to.transfer(value); }
    receive() external payable {}
}

contract Vault {
    function withdraw(address to, uint256 value) external { Erc20(address(uint160(${BigInt(TOKEN)}))).transfer(to, value); }
    function totalAssets() external view returns (uint256) { return address(this).balance; }
    function totalSupply() external pure returns (uint256) { return 1000; }
    receive() external payable {}
}

contract Feed {
    event Priced(uint256 feed, uint256 price);
    mapping(uint256 => uint256) public price;
    function set(uint256 feed, uint256 to) external returns (uint256 former) {
        (former, price[feed]) = (price[feed], to);
        emit Priced(feed, to);
    }
    function trade(uint256 feed, uint256 expected) external view { require(price[feed] == expected, "stale"); }
}

contract Batch {
    struct Step { uint8 kind; address to; bytes data; }
    function run(Step[] calldata steps) external {
        for (uint256 i; i < steps.length; i++) {
            Step calldata step = steps[i];
            bool ok;
            if (step.kind == 0) (ok,) = step.to.call(step.data);
            else if (step.kind == 1) (ok,) = step.to.staticcall(step.data);
            else (ok,) = step.to.delegatecall(step.data);
        }
    }
    function undone(address to, bytes calldata data) external { (bool ok,) = to.call(data); require(!ok); }
    function flood(address to, uint256 times) external view {
        for (uint256 i; i < times; i++) assembly { pop(staticcall(gas(), to, 0, 400000, 0, 0)) }
    }
}

/// Uniswap V2's arithmetic and events, with no tokens.
contract Pair {
    event Sync(uint112 reserve0, uint112 reserve1);
    event Swap(address indexed sender, uint256 in0, uint256 in1, uint256 out0, uint256 out1, address indexed to);
    uint256 x;
    uint256 y;
    function swap(uint256 in0, uint256 in1) external {
        (uint256 out0, uint256 out1) = (x * in1 * 997 / (y * 1000 + in1 * 997), y * in0 * 997 / (x * 1000 + in0 * 997));
        (x, y) = (x + in0 - out0, y + in1 - out1);
        emit Sync(uint112(x), uint112(y));
        emit Swap(msg.sender, in0, in1, out0, out1, msg.sender);
    }
}

contract Oracle {
    event AssertionAdded(address indexed adopter, bytes32 indexed id, uint256 activation, address indexed verifier, bytes metadata, bytes proof);
    event AssertionRemoved(address indexed adopter, bytes32 indexed id, uint256 deactivation);
    function add(address adopter, bytes32 id, uint256 delay, bytes calldata proof) external {
        emit AssertionAdded(adopter, id, block.number + delay, address(1), "", proof);
    }
    function remove(address adopter, bytes32 id, uint256 delay) external { emit AssertionRemoved(adopter, id, block.number + delay); }
    function inRelease02(string calldata name, address adopter, bytes32 id, uint256 delay) external {
        bytes32 topic = keccak256(abi.encodePacked(name, "(address,bytes32,uint256)"));
        bytes memory data = abi.encode(adopter, id, block.number + delay);
        assembly { log1(add(data, 32), 96, topic) }
    }
}

struct Fork { uint8 kind; uint256 call; }
struct Context { bytes4 selector; uint256 start; uint256 end; }
struct Answer { bool ok; bytes data; }

interface Ph {
    function getAssertionAdopter() external view returns (address);
    function forkPreTx() external;
    function forkPostTx() external;
    function context() external view returns (Context memory);
    function staticcallAt(address, bytes calldata, uint64, Fork calldata) external view returns (Answer memory);
    function outflowContext() external view returns (address, uint256, uint256, uint256 bps);
    function store(bytes32, bytes32) external;
    function load(bytes32) external view returns (bytes32);
    function log(string calldata) external view;
    function anomalyContext(address) external view returns (uint8);
}

interface Recorder {
    function registerCallTrigger(bytes4) external view;
    function registerCallTrigger(bytes4, bytes4) external view;
    function registerFnCallTrigger(bytes4, bytes4) external view;
    function registerStorageChangeTrigger(bytes4, bytes32) external view;
    function watchCumulativeOutflow(address, uint256, uint256, bytes4) external view;
    function registerAssertionSpec(uint8) external;
}

abstract contract Base {
    Ph constant ph = Ph(0x4461812e00718ff8D80929E3bF595AEaaa7b881E);
    Recorder constant recorder = Recorder(address(uint160(uint256(keccak256("TriggerRecorder")))));
    Recorder constant specs = Recorder(address(uint160(uint256(keccak256("SpecRecorder")))));
}

contract SameOwner is Base {
    function triggers() external view { recorder.registerStorageChangeTrigger(this.check.selector, 0); }
    function check() external {
        Owned owned = Owned(payable(ph.getAssertionAdopter()));
        ph.forkPreTx();
        address former = owned.owner();
        ph.forkPostTx();
        require(owned.owner() == former, "the owner changed");
    }
}

contract SameBalance is Base {
    function triggers() external view { recorder.registerCallTrigger(this.check.selector); }
    function check() external {
        Erc20 token = Erc20(ph.getAssertionAdopter());
        uint256 later = token.balanceOf(address(token));
        ph.forkPreTx();
        require(token.balanceOf(address(token)) == later);
    }
}

contract NoDrain is Base {
    address token;
    uint256 window;
    constructor(address token_, uint256 window_) { (token, window) = (token_, window_); specs.registerAssertionSpec(1); }
    function triggers() external view { recorder.watchCumulativeOutflow(token, 1000, window, this.check.selector); }
    function check() external view {
        (,,, uint256 bps) = ph.outflowContext();
        revert(bps == 1200 ? "12% is gone" : "over 10% is gone");
    }
}

contract SteadyPrice is Base {
    constructor() { specs.registerAssertionSpec(1); }
    function triggers() external view { recorder.registerFnCallTrigger(this.check.selector, Feed.set.selector); }
    function priceAt(Fork memory fork) private view returns (uint256) {
        Answer memory answer = ph.staticcallAt(ph.getAssertionAdopter(), abi.encodeWithSignature("price(uint256)", 0), 50000, fork);
        return abi.decode(answer.data, (uint256));
    }
    function check() external view {
        (uint256 former, uint256 later) = (priceAt(Fork(0, 0)), priceAt(Fork(3, ph.context().end)));
        require(former == 0 || (later * 10 <= former * 11 && later * 10 >= former * 9), "the price jumped");
    }
}

contract Endless is Base {
    function triggers() external view { recorder.registerCallTrigger(this.check.selector); }
    function check() external pure { while (true) {} }
}

/// It passes, after changing all that it can reach.
contract Meddler is Base {
    uint256 runs;
    function triggers() external view { recorder.registerCallTrigger(this.check.selector); }
    function check() external {
        Owned owned = Owned(payable(ph.getAssertionAdopter()));
        require(runs++ == 0 && owned.owner() == address(0), "it has seen its own writes");
        owned.setOwner(address(this));
        payable(block.coinbase).transfer(1000 ether);
        require(owned.owner() == address(this));
    }
}

contract ThreeCalls is Base {
    function triggers() external view { recorder.registerCallTrigger(this.check.selector, Owned.setNote.selector); }
    function check() external {
        uint256 count = uint256(ph.load("count")) + 1;
        require(count <= 3, "a fourth call");
        ph.store("count", bytes32(count));
    }
}

contract Anomalous is Base {
    function triggers() external view { recorder.registerCallTrigger(this.check.selector); }
    function check() external view { require(ph.anomalyContext(msg.sender) == 0); }
}

/// Registers the triggers that it is given, makes the calls that it is given, and logs what each answers.
contract Probe is Base {
    bytes[] registrations;
    Batch.Step[] steps;
    constructor(uint8 spec, bytes[] memory registrations_, Batch.Step[] memory steps_) {
        specs.registerAssertionSpec(spec);
        registrations = registrations_;
        for (uint256 i; i < steps_.length; i++) steps.push(steps_[i]);
    }
    function triggers() external view {
        for (uint256 i; i < registrations.length; i++) {
            (bool ok, bytes memory data) = address(recorder).staticcall(registrations[i]);
            if (!ok) assembly { revert(add(data, 32), mload(data)) }
        }
    }
    function check() external {
        for (uint256 i; i < steps.length; i++) {
            (bool ok, bytes memory data) = steps[i].to.call(steps[i].data);
            bytes memory text = new bytes(1 + 2 * data.length);
            text[0] = ok ? bytes1("+") : bytes1("-");
            assembly {
                for { let j := 0 } lt(j, mul(2, mload(data))) { j := add(j, 1) } {
                    let digit := and(15, shr(mul(4, iszero(and(j, 1))), byte(0, mload(add(add(data, 32), div(j, 2))))))
                    mstore8(add(add(text, 33), j), byte(digit, "0123456789abcdef"))
                }
            }
            ph.log(string(text));
        }
    }
}
`

export const contracts = await compile({ 'Protocols.sol': SOURCE })

let last = 0x8000
export const PROTOCOLS = { ...ALLOC }

/** Puts a contract in `PROTOCOLS`, a genesis. Each of its functions then gives the fields of a transaction. */
export function place(name, storage = []) {
  const [address, { abi, deployedBytecode: code }] = [addressAt(++last), contracts[name]]
  const slots = storage.map((value, at) => [at, value].map((each) => toHex(each, { size: 32 })))
  PROTOCOLS[address] = { balance: '0x0', nonce: '0x1', code, storage: Object.fromEntries(slots) }
  const call = (functionName, args) => ({
    to: address,
    data: encodeFunctionData({ abi, functionName, args }),
    gas: 1_000_000n,
  })
  const functions = abi.filter(({ type }) => type === 'function')
  return { address, abi, ...Object.fromEntries(functions.map(({ name }) => [name, (...args) => call(name, args)])) }
}

export const creation = (name, ...args) => encodeDeployData({ ...contracts[name], args })
export const steps = (...calls) => calls.map(({ kind = 0, to, data }) => ({ kind, to, data }))
