// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.28;

/// The TD report of a version 4 quote.
struct Report {
    bytes16 teeTcbSvn;
    bytes mrSeam;
    bytes mrsignerSeam;
    bytes8 seamAttributes;
    bytes8 tdAttributes;
    bytes8 xFAM;
    bytes mrTd;
    bytes mrConfigId;
    bytes mrOwner;
    bytes mrOwnerConfig;
    bytes rtMr0;
    bytes rtMr1;
    bytes rtMr2;
    bytes rtMr3;
    bytes reportData;
}

struct Registration {
    bool isValid;
    bytes rawQuote;
    Report parsedReportBody;
    bytes extendedRegistrationData;
    bytes32 quoteHash;
}

/// A DCAP verifier. Its output is the version (2 bytes), TEE type (4), TCB status (1), FMSPC (6) and the report.
interface QuoteVerifier {
    function verifyAndAttestOnChain(bytes calldata rawQuote) external payable returns (bool success, bytes memory output);
}

interface Registry {
    function getRegistration(address tee) external view returns (bool isValid, Registration memory);
    function getRegistrationStatus(address tee) external view returns (bool isValid, bytes32 quoteHash);
}

error InvalidNonce(uint256 expected, uint256 provided);
