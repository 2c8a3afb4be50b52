// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.28;

/// Stands where a DCAP verifier would. It takes a quote only if one simulator's attestation key signed it.
contract SimulatorVerifier {
    address private constant P256VERIFY = address(0x100);
    uint256 private constant HEADER_BYTES = 48;
    uint256 private constant SIGNED_BYTES = 632;
    /// After the signed part come the length of the rest, and then the signature.
    uint256 private constant SIGNATURE_START = SIGNED_BYTES + 4;

    address private immutable owner = msg.sender;
    bytes32 private immutable keyX;
    bytes32 private immutable keyY;
    mapping(bytes32 quoteHash => bool) public isRevoked;

    constructor(bytes32 x, bytes32 y) {
        (keyX, keyY) = (x, y);
    }

    /// Makes a quote fail from now on, as a change of the TCB would.
    function revoke(bytes32 quoteHash) external {
        require(msg.sender == owner, "only the owner revokes");
        isRevoked[quoteHash] = true;
    }

    function verifyAndAttestOnChain(bytes calldata quote) external payable returns (bool, bytes memory) {
        if (quote.length < SIGNATURE_START + 64) return (false, "too short");
        if (isRevoked[keccak256(quote)]) return (false, "revoked");
        bytes memory input = bytes.concat(sha256(quote[:SIGNED_BYTES]), quote[SIGNATURE_START:SIGNATURE_START + 64], keyX, keyY);
        (, bytes memory verdict) = P256VERIFY.staticcall(input);
        if (bytes32(verdict) != bytes32(uint256(1))) return (false, "not signed by the simulator");
        return (true, bytes.concat(quote[1], quote[0], quote[4:8], bytes7(0), quote[HEADER_BYTES:SIGNED_BYTES]));
    }
}
