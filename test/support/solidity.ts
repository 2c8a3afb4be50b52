import { compile } from '../../tools/build/contracts.js'

const SOURCE = `// SPDX-License-Identifier: MIT
pragma solidity ^0.8.28;

contract Token {
    event Transfer(address indexed from, address indexed to, uint256 value);
    mapping(address => uint256) public balanceOf;
    function mint(address to, uint256 value) external { balanceOf[to] += value; }
    function transfer(address to, uint256 value) external returns (bool) {
        balanceOf[msg.sender] -= value;
        balanceOf[to] += value;
        emit Transfer(msg.sender, to, value);
        return true;
    }
}

contract Toolbox {
    event BlockBuilderProofVerified(address caller, bytes32 workloadId, uint8 version, bytes32 hash, string commit);
    mapping(uint256 => bytes32) public taken;
    function fail(string calldata reason) external pure { revert(reason); }
    function bribe() external payable { payable(block.coinbase).transfer(msg.value); }
    function take(uint256 prize) external {
        require(taken[prize] == 0, "taken");
        taken[prize] = keccak256(abi.encode(blockhash(block.number - 1), block.prevrandao, block.basefee, block.blobbasefee));
    }
    function free(uint256 prize) external { delete taken[prize]; }
    function burn() external pure { while (true) {} }
    function forge(bytes32 workloadId, bytes32 hash) external {
        emit BlockBuilderProofVerified(msg.sender, workloadId, 1, hash, "forged");
    }
}

/// A fee recipient whose balance never rises.
contract Forwarder {
    receive() external payable { payable(address(0xbeef)).transfer(msg.value); }
}

/// Answers every quote with the output that it was made with.
contract StandInVerifier {
    bytes private output;
    constructor(bytes memory given) { output = given; }
    function verifyAndAttestOnChain(bytes calldata) external payable returns (bool, bytes memory) { return (true, output); }
}
`

export const { Token, Toolbox, Forwarder, StandInVerifier } = await compile({ 'Tests.sol': SOURCE })
