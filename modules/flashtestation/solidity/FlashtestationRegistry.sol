// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.28;

import {OwnableUpgradeable} from "@openzeppelin/contracts-upgradeable/access/OwnableUpgradeable.sol";
import {EIP712Upgradeable} from "@openzeppelin/contracts-upgradeable/utils/cryptography/EIP712Upgradeable.sol";
import {UUPSUpgradeable} from "@openzeppelin/contracts/proxy/utils/UUPSUpgradeable.sol";
import {Bytes} from "@openzeppelin/contracts/utils/Bytes.sol";
import {ReentrancyGuardTransient} from "@openzeppelin/contracts/utils/ReentrancyGuardTransient.sol";
import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {InvalidNonce, QuoteVerifier, Registration, Registry, Report} from "./Types.sol";

/// Which addresses belong to which TDX enclaves. It has the interface of Flashbots' contract of this name.
contract FlashtestationRegistry is Registry, UUPSUpgradeable, OwnableUpgradeable, EIP712Upgradeable, ReentrancyGuardTransient {
    using Bytes for bytes;

    uint256 public constant TD_REPORTDATA_LENGTH = 52;
    uint256 public constant MAX_BYTES_SIZE = 20_480;
    bytes32 public constant REGISTER_TYPEHASH =
        keccak256("RegisterTEEService(bytes rawQuote,bytes extendedRegistrationData,uint256 nonce,uint256 deadline)");

    uint256 private constant REPORT_START = 13;
    uint256 private constant REPORT_BYTES = 584;
    uint256 private constant REPORT_DATA_START = 520;

    /// The report stays packed, which takes less than half of the storage that its fields would.
    struct Entry {
        bool isValid;
        bytes32 quoteHash;
        bytes quote;
        bytes report;
        bytes extended;
    }

    QuoteVerifier public attestationContract;
    mapping(address => uint256) public nonces;
    mapping(address => Entry) private entries;

    event TEEServiceRegistered(address indexed teeAddress, bytes rawQuote, bool alreadyExists);
    event TEEServiceInvalidated(address indexed teeAddress);
    event PreviousSignatureInvalidated(address indexed teeAddress, uint256 invalidatedNonce);

    error InvalidAttestationContract();
    error InvalidQuote(bytes output);
    error InvalidQuoteLength(uint256 length);
    /// Of the published interface. A report's data always has 64 bytes, so it is never raised.
    error InvalidReportDataLength(uint256 length);
    error InvalidTEEType(bytes4 teeType);
    error InvalidTEEVersion(uint16 version);
    error ByteSizeExceeded(uint256 size);
    error ExpiredSignature(uint256 deadline);
    error SignerMustMatchTEEAddress(address signer, address teeAddress);
    error InvalidRegistrationDataHash(bytes32 expected, bytes32 received);
    error TEEServiceAlreadyRegistered(address teeAddress);
    error TEEServiceNotRegistered(address teeAddress);
    error TEEServiceAlreadyInvalid(address teeAddress);
    error TEEIsStillValid(address teeAddress);

    constructor() {
        _disableInitializers();
    }

    function initialize(address firstOwner, address verifier) external initializer {
        if (verifier == address(0)) revert InvalidAttestationContract();
        __Ownable_init(firstOwner);
        __EIP712_init("FlashtestationRegistry", "1");
        attestationContract = QuoteVerifier(verifier);
    }

    function registerTEEService(bytes calldata quote, bytes calldata extended) external payable {
        enrol(msg.sender, quote, extended);
    }

    function permitRegisterTEEService(bytes calldata quote, bytes calldata extended, uint256 nonce, uint256 deadline, bytes calldata permit)
        external
        payable
    {
        address tee = ECDSA.recover(hashTypedDataV4(computeStructHash(quote, extended, nonce, deadline)), permit);
        spendNonce(tee, nonce);
        if (block.timestamp > deadline) revert ExpiredSignature(deadline);
        enrol(tee, quote, extended);
    }

    /// Anyone may withdraw a registration whose quote no longer verifies.
    function invalidateAttestation(address tee) external payable nonReentrant {
        Entry storage entry = entries[tee];
        if (entry.quoteHash == 0) revert TEEServiceNotRegistered(tee);
        if (!entry.isValid) revert TEEServiceAlreadyInvalid(tee);
        (bool verifies,) = attestationContract.verifyAndAttestOnChain{value: msg.value}(entry.quote);
        if (verifies) revert TEEIsStillValid(tee);
        entry.isValid = false;
        emit TEEServiceInvalidated(tee);
    }

    function invalidatePreviousSignature(uint256 nonce) external {
        spendNonce(msg.sender, nonce);
        emit PreviousSignatureInvalidated(msg.sender, nonce);
    }

    function getRegistrationStatus(address tee) external view returns (bool, bytes32) {
        return (entries[tee].isValid, entries[tee].quoteHash);
    }

    function getRegistration(address tee) external view returns (bool, Registration memory found) {
        (found.isValid, found.rawQuote, found.parsedReportBody, found.extendedRegistrationData, found.quoteHash) = registeredTEEs(tee);
        return (found.isValid, found);
    }

    function registeredTEEs(address tee) public view returns (bool, bytes memory, Report memory, bytes memory, bytes32) {
        Entry storage entry = entries[tee];
        return (entry.isValid, entry.quote, unpack(entry.report), entry.extended, entry.quoteHash);
    }

    function computeStructHash(bytes calldata quote, bytes calldata extended, uint256 nonce, uint256 deadline) public pure returns (bytes32) {
        return keccak256(abi.encode(REGISTER_TYPEHASH, keccak256(quote), keccak256(extended), nonce, deadline));
    }

    function hashTypedDataV4(bytes32 structHash) public view returns (bytes32) {
        return _hashTypedDataV4(structHash);
    }

    function domainSeparator() external view returns (bytes32) {
        return _domainSeparatorV4();
    }

    function _authorizeUpgrade(address) internal override onlyOwner {}

    function spendNonce(address tee, uint256 given) private {
        uint256 expected = nonces[tee]++;
        if (given != expected) revert InvalidNonce(expected, given);
    }

    function enrol(address tee, bytes calldata quote, bytes calldata extended) private nonReentrant {
        if (quote.length > MAX_BYTES_SIZE) revert ByteSizeExceeded(quote.length);
        if (extended.length > MAX_BYTES_SIZE) revert ByteSizeExceeded(extended.length);
        bytes memory report = verifiedReport(quote);
        address named = address(bytes20(report.slice(REPORT_DATA_START)));
        if (named != tee) revert SignerMustMatchTEEAddress(tee, named);
        bytes32 promised = bytes32(report.slice(REPORT_DATA_START + 20));
        if (promised != keccak256(extended)) revert InvalidRegistrationDataHash(promised, keccak256(extended));
        bytes32 former = entries[tee].quoteHash;
        if (former == keccak256(quote)) revert TEEServiceAlreadyRegistered(tee);
        entries[tee] = Entry(true, keccak256(quote), quote, report, extended);
        emit TEEServiceRegistered(tee, quote, former != 0);
    }

    function verifiedReport(bytes calldata quote) private returns (bytes memory) {
        (bool verifies, bytes memory output) = attestationContract.verifyAndAttestOnChain{value: msg.value}(quote);
        if (!verifies) revert InvalidQuote(output);
        if (uint16(bytes2(output)) != 4) revert InvalidTEEVersion(uint16(bytes2(output)));
        if (bytes4(output.slice(2, 6)) != 0x81000000) revert InvalidTEEType(bytes4(output.slice(2, 6)));
        if (output.length < REPORT_START + REPORT_BYTES) revert InvalidQuoteLength(output.length);
        return output.slice(REPORT_START, REPORT_START + REPORT_BYTES);
    }

    function unpack(bytes memory packed) private pure returns (Report memory report) {
        report.teeTcbSvn = bytes16(packed);
        report.mrSeam = packed.slice(16, 64);
        report.mrsignerSeam = packed.slice(64, 112);
        report.seamAttributes = bytes8(packed.slice(112, 120));
        report.tdAttributes = bytes8(packed.slice(120, 128));
        report.xFAM = bytes8(packed.slice(128, 136));
        report.mrTd = packed.slice(136, 184);
        report.mrConfigId = packed.slice(184, 232);
        report.mrOwner = packed.slice(232, 280);
        report.mrOwnerConfig = packed.slice(280, 328);
        report.rtMr0 = packed.slice(328, 376);
        report.rtMr1 = packed.slice(376, 424);
        report.rtMr2 = packed.slice(424, 472);
        report.rtMr3 = packed.slice(472, REPORT_DATA_START);
        report.reportData = packed.slice(REPORT_DATA_START);
    }
}
