# Prometheus rules for Redoubt. `redoubt kubernetes` puts them in a PrometheusRule.
groups:
  - name: redoubt
    rules:
      - alert: RedoubtMissedSlot
        # A counter's first rise makes its series, which increase() does not see.
        expr: |
          increase(builder_slots_total{outcome!~"bid|worthless|no-proposer"}[5m]) > 0
          or (builder_slots_total{outcome!~"bid|worthless|no-proposer"} unless builder_slots_total offset 5m)
        labels: { severity: warning }
        annotations:
          summary: "The builder on {{ $labels.instance }} made no bid in a slot: {{ $labels.outcome }}"
      - alert: RedoubtMissedProposal
        expr: increase(pbs_undelivered_blocks_total[15m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "No relay delivered a block that was signed through {{ $labels.instance }}"
      - alert: RedoubtCrashLoop
        expr: redoubt_module_crash_loop == 1
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.module }} keeps crashing on {{ $labels.instance }}"
      - alert: RedoubtEnclaveDown
        # Its own series end with it.
        expr: max by (instance) (max_over_time(redoubt_module_up[1h])) unless on (instance) redoubt_module_up
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "The enclave on {{ $labels.instance }} has stopped answering"
      - alert: RedoubtModuleDown
        expr: redoubt_module_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.module }} is not running on {{ $labels.instance }}. /health says what it waits for."
      - alert: RedoubtModuleProblem
        expr: redoubt_module_problem == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.module }} cannot do its job on {{ $labels.instance }}: {{ $labels.code }}. /health says why."
      - alert: RedoubtCollateralNearExpiry
        expr: redoubt_collateral_expiry_timestamp_seconds - time() < 3 * 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "The collateral that {{ $labels.instance }} serves runs out in {{ $value | humanizeDuration }}"
      - alert: RedoubtSpoolGrowing
        # A spool that drains is empty again and again.
        expr: min_over_time(archive_spool_rows[10m]) > 0 and delta(archive_spool_rows[10m]) > 1000
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The archive on {{ $labels.instance }} gets rows faster than it can write them"
      - alert: RedoubtSpoolFull
        expr: archive_spool_full == 1
        labels: { severity: critical }
        annotations:
          summary: "The archive on {{ $labels.instance }} has no room, and records will be lost"
      - alert: RedoubtNoPeers
        expr: redoubt_fleet_peers == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has no peers, so a restart could lose its store's key"
