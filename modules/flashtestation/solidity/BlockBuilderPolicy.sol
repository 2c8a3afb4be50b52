// SPDX-License-Identifier: MIT OR Apache-2.0
pragma solidity ^0.8.28;

import {OwnableUpgradeable} from "@openzeppelin/contracts-upgradeable/access/OwnableUpgradeable.sol";
import {EIP712Upgradeable} from "@openzeppelin/contracts-upgradeable/utils/cryptography/EIP712Upgradeable.sol";
import {UUPSUpgradeable} from "@openzeppelin/contracts/proxy/utils/UUPSUpgradeable.sol";
import {ECDSA} from "@openzeppelin/contracts/utils/cryptography/ECDSA.sol";
import {InvalidNonce, Registration, Registry, Report} from "./Types.sol";

/// Which workloads may prove blocks. It has the interface of Flashbots' contract of this name.
contract BlockBuilderPolicy is UUPSUpgradeable, OwnableUpgradeable, EIP712Upgradeable {
    bytes32 public constant VERIFY_BLOCK_BUILDER_PROOF_TYPEHASH =
        keccak256("VerifyBlockBuilderProof(uint8 version,bytes32 blockContentHash,uint256 nonce)");

    struct Workload {
        string commitHash;
        string[] sourceLocators;
    }

    Registry public registry;
    mapping(address => uint256) public nonces;
    mapping(bytes32 => Workload) private workloads;
    /// Reading a registration is dear, so the workload of each quote is worked out once.
    mapping(bytes32 quoteHash => bytes32) private workloadOfQuote;

    event RegistrySet(address indexed registry);
    event WorkloadAddedToPolicy(bytes32 indexed workloadId);
    event WorkloadRemovedFromPolicy(bytes32 indexed workloadId);
    event BlockBuilderProofVerified(address caller, bytes32 workloadId, uint8 version, bytes32 blockContentHash, string commitHash);

    error InvalidRegistry();
    error EmptyCommitHash();
    error EmptySourceLocators();
    error WorkloadAlreadyInPolicy();
    error WorkloadNotInPolicy();
    error UnauthorizedBlockBuilder(address caller);

    constructor() {
        _disableInitializers();
    }

    function initialize(address firstOwner, address itsRegistry) external initializer {
        if (itsRegistry == address(0)) revert InvalidRegistry();
        __Ownable_init(firstOwner);
        __EIP712_init("BlockBuilderPolicy", "1");
        registry = Registry(itsRegistry);
        emit RegistrySet(itsRegistry);
    }

    function verifyBlockBuilderProof(uint8 version, bytes32 contentHash) external {
        prove(msg.sender, version, contentHash);
    }

    function permitVerifyBlockBuilderProof(uint8 version, bytes32 contentHash, uint256 nonce, bytes calldata permit) external {
        address tee = ECDSA.recover(getHashedTypeDataV4(computeStructHash(version, contentHash, nonce)), permit);
        uint256 expected = nonces[tee]++;
        if (nonce != expected) revert InvalidNonce(expected, nonce);
        prove(tee, version, contentHash);
    }

    function addWorkloadToPolicy(bytes32 id, string memory commitHash, string[] memory sourceLocators) external onlyOwner {
        if (bytes(commitHash).length == 0) revert EmptyCommitHash();
        if (sourceLocators.length == 0) revert EmptySourceLocators();
        if (isApproved(id)) revert WorkloadAlreadyInPolicy();
        workloads[id] = Workload(commitHash, sourceLocators);
        emit WorkloadAddedToPolicy(id);
    }

    function removeWorkloadFromPolicy(bytes32 id) external onlyOwner {
        if (!isApproved(id)) revert WorkloadNotInPolicy();
        delete workloads[id];
        emit WorkloadRemovedFromPolicy(id);
    }

    function isAllowedPolicy(address tee) external view returns (bool, bytes32) {
        (bool isValid, Registration memory registration) = registry.getRegistration(tee);
        bytes32 id = workloadIdForTDRegistration(registration);
        return isValid && isApproved(id) ? (true, id) : (false, bytes32(0));
    }

    function getWorkloadMetadata(bytes32 id) external view returns (Workload memory) {
        return workloads[id];
    }

    function workloadIdForTDRegistration(Registration memory registration) public pure returns (bytes32) {
        Report memory report = registration.parsedReportBody;
        bytes memory boot = bytes.concat(report.mrTd, report.rtMr0, report.rtMr1, report.rtMr2, report.rtMr3);
        return keccak256(bytes.concat(boot, report.mrConfigId, report.xFAM, report.tdAttributes));
    }

    function computeStructHash(uint8 version, bytes32 contentHash, uint256 nonce) public pure returns (bytes32) {
        return keccak256(abi.encode(VERIFY_BLOCK_BUILDER_PROOF_TYPEHASH, version, contentHash, nonce));
    }

    function getHashedTypeDataV4(bytes32 structHash) public view returns (bytes32) {
        return _hashTypedDataV4(structHash);
    }

    function domainSeparator() external view returns (bytes32) {
        return _domainSeparatorV4();
    }

    function _authorizeUpgrade(address) internal override onlyOwner {}

    function isApproved(bytes32 id) private view returns (bool) {
        return bytes(workloads[id].commitHash).length > 0;
    }

    /// The hash is not checked, as a contract cannot see its block's transactions. A verifier must recompute it.
    function prove(address tee, uint8 version, bytes32 contentHash) private {
        (bool isValid, bytes32 quoteHash) = registry.getRegistrationStatus(tee);
        if (!isValid) revert UnauthorizedBlockBuilder(tee);
        bytes32 id = workloadOfQuote[quoteHash];
        if (id == 0) {
            (, Registration memory registration) = registry.getRegistration(tee);
            id = workloadOfQuote[quoteHash] = workloadIdForTDRegistration(registration);
        }
        if (!isApproved(id)) revert UnauthorizedBlockBuilder(tee);
        emit BlockBuilderProofVerified(tee, id, version, contentHash, workloads[id].commitHash);
    }
}
