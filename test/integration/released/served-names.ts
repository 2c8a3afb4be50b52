// What the released processes serve. No process lists all of this itself, so each release adds its names by hand.
// Nothing is ever taken out.
const HASH = `0x${'ab'.repeat(32)}`
const PUBKEY = `0x${'cd'.repeat(48)}`

const words = (text) => text.trim().split(/\s+/)
const each = (method, paths) => words(paths).map((path) => `${method} ${path}`)

const MONITORING = each('GET', '/health /metrics')
const BUILDER_API = [
  ...each('GET', `/eth/v1/builder/status /eth/v1/builder/header/1/${HASH}/${PUBKEY}`),
  ...each('POST', '/eth/v1/builder/validators /eth/v1/builder/blinded_blocks /eth/v2/builder/blinded_blocks'),
]

/** By endpoint. `{slot}` and `{root}` stand for those of a block that was proposed. */
export const ROUTES = {
  control: [
    ...MONITORING,
    ...each('GET', '/v1/certificate /cert /v1/evidence /v1/fleet /v1/provision'),
    'POST /v1/provision',
  ],
  metrics: MONITORING,
  parent: MONITORING,
  'pbs.api': [
    ...BUILDER_API,
    ...each('GET', '/ /redoubt/v1/relays /redoubt/v1/slots /redoubt/v1/slots/{slot}'),
    ...each(
      'POST',
      `/reload /eth/v1/builder/beacon_blocks /eth/v1/builder/builder_preferences/${PUBKEY}
      /eth/v1/builder/execution_payload_bid/1/${HASH}/${HASH}/${PUBKEY}`,
    ),
  ],
  'keys.api': [
    ...each('GET', '/status /record /signer/v1/get_pubkeys /signer/v1/record'),
    ...each(
      'POST',
      `/reload /revoke_jwt /signer/v1/generate_proxy_key /signer/v1/key_evidence /signer/v1/request_signature
      /signer/v1/request_signature/bls /signer/v1/request_signature/proxy-bls /signer/v1/request_signature/proxy-ecdsa`,
    ),
  ],
  'registrar.api': each('GET', '/delegations /registrations'),
  relay: [
    ...BUILDER_API,
    ...each(
      'GET',
      `/health /relay/v1/builder/validators /delegations/1 /constraints/v0/builder/capabilities
      /constraints/v0/builder/header_with_proofs/1/${HASH}/${PUBKEY} /constraints/v0/relay/delegations/1
      /constraints/v0/relay/constraints/1 /constraints/v0/relay/constraints_stream/1`,
    ),
    ...each(
      'POST',
      `/relay/v1/builder/blocks /delegation /constraints /constraints/v0/builder/delegate
      /constraints/v0/builder/constraints /constraints/v0/relay/blocks_with_proofs`,
    ),
  ],
  beacon: each(
    'GET',
    `/eth/v1/events?topics=payload_attributes /eth/v1/node/syncing /eth/v1/validator/duties/proposer/0
    /eth/v1/beacon/headers/{root}`,
  ),
}

/** JSON-RPC methods, by endpoint. */
export const METHODS = {
  'builder.orders': words(`
    eth_sendBundle eth_cancelBundle eth_callBundle eth_sendRawTransaction eth_chainId
    redoubt_bundleStatus redoubt_sendPriorityUpdate`),
  'gateway.api': words('commitmentRequest commitmentResult slots fee redoubt_identity redoubt_delegation'),
  rpc: words(`
    web3_clientVersion net_version net_listening testing_buildBlockV1
    eth_accounts eth_blobBaseFee eth_blockNumber eth_call eth_chainId eth_config eth_estimateGas eth_feeHistory
    eth_gasPrice eth_getBalance eth_getBlockByHash eth_getBlockByNumber eth_getBlockReceipts
    eth_getBlockTransactionCountByHash eth_getBlockTransactionCountByNumber eth_getCode eth_getFilterChanges
    eth_getFilterLogs eth_getLogs eth_getRawTransactionByHash eth_getStorageAt eth_getTransactionByBlockHashAndIndex
    eth_getTransactionByBlockNumberAndIndex eth_getTransactionByHash eth_getTransactionCount eth_getTransactionReceipt
    eth_maxPriorityFeePerGas eth_newBlockFilter eth_newFilter eth_newPendingTransactionFilter eth_sendRawTransaction
    eth_syncing eth_uninstallFilter`),
}

/** Bus services, by built-in module. */
export const SERVICES = {
  signer: words(`
    pubkeys keys sign signProxy generateProxy signBid record evidence api signDelegation signRegistration signReceiver`),
  pbs: words('slots relays records'),
  builder: words('records'),
  flashtestation: words('status prove'),
  gateway: words('identity promises inquiries answer records'),
  delegator: words('delegations'),
}

/** Each as `name:type{labels}`, by the kind of process that shows it. A module's also have the label `module`. */
export const METRICS = {
  host: words(`
    redoubt_collateral_expiry_timestamp_seconds:gauge{}
    redoubt_connections_refused_total:counter{code,listener}
    redoubt_connections_total:counter{listener}
    redoubt_denials_total:counter{code,module}
    redoubt_fleet_peers:gauge{}
    redoubt_host_resident_bytes:gauge{}
    redoubt_module_crash_loop:gauge{module}
    redoubt_module_restarts_total:counter{module}
    redoubt_module_up:gauge{module}
    redoubt_provisioning_requests_total:counter{result}
    redoubt_quotes_pending:gauge{}
    redoubt_store_bytes:gauge{module}`),
  parent: words(`
    redoubt_parent_connections_total:counter{direction}
    redoubt_parent_enclave_up:gauge{}
    redoubt_parent_heartbeats_total:counter{}
    redoubt_parent_open_connections:gauge{}
    redoubt_parent_refused_total:counter{code}
    redoubt_parent_store_written_bytes_total:counter{}`),
  modules: words(`
    archive_failures_total:counter{table}
    archive_lost_rows_total:counter{reason,source}
    archive_rows_total:counter{table}
    archive_spool_bytes:gauge{}
    archive_spool_full:gauge{}
    archive_spool_rows:gauge{}
    builder_pool_orders:gauge{}
    builder_rankings_total:counter{result}
    builder_requests_total:counter{method,result}
    builder_round_seconds:histogram{}
    builder_slots_total:counter{outcome}
    builder_submissions_total:counter{relay,result}
    cb_pbs_beacon_node_status_code_total:counter{endpoint,http_status_code}
    cb_pbs_pbs_submit_block_v2_unsupported_total:counter{relay_id}
    cb_pbs_relay_header_value:gauge{relay_id}
    cb_pbs_relay_last_slot:gauge{relay_id}
    cb_pbs_relay_latency:histogram{endpoint,relay_id}
    cb_pbs_relay_status_code_total:counter{endpoint,http_status_code,relay_id}
    cb_signer_signer_status_code_total:counter{endpoint,http_status_code}
    delegator_delegations_total:counter{result}
    flashtestation_ready:gauge{}
    gateway_open_slots:gauge{}
    gateway_posts_total:counter{relay,result}
    gateway_promises_total:counter{outcome}
    gateway_requests_total:counter{result}
    mev_boost_beacon_node_status_code_total:counter{endpoint,http_status_code}
    mev_boost_bid_values:histogram{relay}
    mev_boost_bids_below_min_bid:counter{relay}
    mev_boost_millisec_into_slot:histogram{endpoint}
    mev_boost_relay_last_slot:gauge{relay}
    mev_boost_relay_latency:histogram{endpoint,relay}
    mev_boost_relay_status_code_total:counter{endpoint,http_status_code,relay}
    mev_boost_winning_bid_value:histogram{}
    pbs_bids_dropped_total:counter{reason,relay}
    pbs_late_requests_total:counter{}
    pbs_relays_benched_total:counter{relay}
    pbs_unchecked_auctions_total:counter{}
    pbs_undelivered_blocks_total:counter{}
    pbs_unproven_auctions_total:counter{}
    signer_keys:gauge{}
    signer_proxy_keys:gauge{}
    signer_signatures_total:counter{caller}`),
  fleetOfBuilders: words(`
    builder_assertions:gauge{}
    builder_peer_requests_total:counter{result}
    builder_peers:gauge{}`),
}
