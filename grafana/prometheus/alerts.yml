# What to do about each alert is in docs/operations.md, under its name.
groups:
  - name: rekeyd
    rules:
      - alert: RekeydDown
        expr: up{job="rekeyd"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          runbook: docs/operations.md#rekeyddown

      - alert: RekeydEngineNotServing
        expr: rekeyd_engine_up == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The engine of {{ $labels.instance }} is not serving."
          runbook: docs/operations.md#rekeydenginenotserving

      - alert: RekeydRestarting
        expr: changes(process_start_time_seconds{job="rekeyd"}[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."
          runbook: docs/operations.md#rekeydrestarting

      - alert: RekeydStoreFailing
        expr: rekeyd_store_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot commit, so changes are refused."
          runbook: docs/operations.md#rekeydstorefailing

      - alert: RekeydSendFailing
        expr: rekeyd_send_failing == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot send multicast."
          runbook: docs/operations.md#rekeydsendfailing

      - alert: RekeydLogStuck
        expr: rekeyd_log_stuck_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: "Nothing reads the log of {{ $labels.instance }}."
          runbook: docs/operations.md#rekeydlogstuck

      - alert: RekeydAuditLinesDropped
        expr: increase(rekeyd_log_dropped_lines_total{kind="audit"}[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The audit log of {{ $labels.instance }} has a gap."
          runbook: docs/operations.md#rekeydauditlinesdropped

      - alert: RekeydKeyNearExpiry
        expr: (rekeyd_key_life_used_ratio or rekeyd_oldest_key_age_seconds / rekeyd_key_lifetime_seconds) > 0.85
        labels: {severity: critical}
        annotations:
          summary: "A key on {{ $labels.instance }} is overdue, and members will soon drop it."
          runbook: docs/operations.md#rekeydkeynearexpiry

      - alert: RekeydSlowRekeys
        expr: histogram_quantile(0.99, rate(rekeyd_request_to_wire_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Changes on {{ $labels.instance }} take over a second to reach the wire."
          runbook: docs/operations.md#rekeydslowrekeys

      - alert: RekeydMemberBudgetExceeded
        expr: rate(rekeyd_epochs_over_budget_total[2m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Members of {{ $labels.instance }} receive more than their budget."
          runbook: docs/operations.md#rekeydmemberbudgetexceeded

      - alert: RekeydHeartbeatsLate
        expr: rate(rekeyd_late_heartbeats_total[5m]) > 0.5 * rate(rekeyd_heartbeats_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot keep up with its heartbeats."
          runbook: docs/operations.md#rekeydheartbeatslate

      - alert: RekeydShardsSaturated
        expr: avg without (shard) (rate(rekeyd_shard_busy_seconds_total[5m])) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The shards of {{ $labels.instance }} are over 90% busy."
          runbook: docs/operations.md#rekeydshardssaturated

      - alert: RekeydSenderSaturated
        expr: rate(rekeyd_sender_busy_seconds_total[5m]) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The sender of {{ $labels.instance }} is over 90% busy."
          runbook: docs/operations.md#rekeydsendersaturated

      - alert: RekeydMulticastLost
        expr: |
          sum without (result) (rate(rekeyd_catch_ups_total{result="answered"}[5m])) * 60
            > clamp_min(0.05 * rekeyd_members, 5)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Many members of {{ $labels.instance }} get their keys by catch-up."
          runbook: docs/operations.md#rekeydmulticastlost

      - alert: RekeydCatchUpsDropped
        expr: sum without (result) (rate(rekeyd_catch_ups_total{result=~"source_limited|rate_limited|busy|send_failed"}[2m])) > 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} leaves catch-ups unanswered."
          runbook: docs/operations.md#rekeydcatchupsdropped

      - alert: RekeydEnrolmentsRefused
        expr: rate(rekeyd_enrolment_refusals_total{reason!~"hung_up|not_served_here"}[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing enrolments: {{ $labels.reason }}."
          runbook: docs/operations.md#rekeydenrolmentsrefused

      - alert: RekeydReloadRefused
        expr: rekeyd_config_last_reload_successful == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its config, and would not start with it."
          runbook: docs/operations.md#rekeydreloadrefused

      - alert: RekeydCertificateExpiring
        expr: rekeyd_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of {{ $labels.instance }} expires within 30 days."
          runbook: docs/operations.md#rekeydcertificateexpiring

  - name: rekeyd-cluster
    rules:
      - alert: RekeydEtcdNoLeader
        expr: rekeyd_etcd_has_leader == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} finds no etcd leader, so changes are refused."
          runbook: docs/operations.md#rekeydetcdnoleader

      - alert: RekeydEtcdEndpointDown
        expr: rekeyd_etcd_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot reach etcd at {{ $labels.endpoint }}."
          runbook: docs/operations.md#rekeydetcdendpointdown

      - alert: RekeydEtcdAlarm
        expr: max without (instance) (rekeyd_etcd_alarms) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "etcd has raised an alarm."
          runbook: docs/operations.md#rekeydetcdalarm

      - alert: RekeydEtcdFilling
        # Where no gateway knows the quota, etcd's default is assumed.
        expr: >-
          max without (instance) (rekeyd_etcd_size_bytes) > 0.8 * (
            min without (instance) (rekeyd_etcd_quota_bytes > 0)
            or max without (instance) (rekeyd_etcd_size_bytes) * 0 + 2 * 1024 ^ 3
          )
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "etcd's database is over 80% of its quota."
          runbook: docs/operations.md#rekeydetcdfilling

      - alert: RekeydLeaseInvalid
        expr: rekeyd_cluster_lease_valid == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no lease, so it hands out no keys."
          runbook: docs/operations.md#rekeydleaseinvalid

      - alert: RekeydGroupsUnowned
        expr: max without (instance) (rekeyd_cluster_unowned_groups) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Some groups have no owner."
          runbook: docs/operations.md#rekeydgroupsunowned

      - alert: RekeydClusterGatewayDown
        expr: max without (instance, state) (rekeyd_cluster_gateways{state="down"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A gateway of the cluster is down."
          runbook: docs/operations.md#rekeydclustergatewaydown

      - alert: RekeydStandbyLagging
        expr: rekeyd_cluster_standby_lag_epochs > 1000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is far behind on a group that it stands by for."
          runbook: docs/operations.md#rekeydstandbylagging

      - alert: RekeydRevocationsRepaired
        expr: increase(rekeyd_cluster_revocations_repaired_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} found revocations tampered with in etcd."
          runbook: docs/operations.md#rekeydrevocationsrepaired

  - name: rekeyd-members
    rules:
      - alert: RekeydMemberWithoutKey
        expr: rekeyd_member_has_key == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} holds no key of group {{ $labels.group }}."
          runbook: docs/operations.md#rekeydmemberwithoutkey

      - alert: RekeydMemberFallsBack
        expr: rekeyd_member_losing_epochs + rekeyd_member_catch_ups_unanswered > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} gets its keys by a slower way."
          runbook: docs/operations.md#rekeydmemberfallsback

      - alert: RekeydMemberHearsNoMulticast
        expr: rekeyd_member_multicast_silent == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} hears no multicast of group {{ $labels.group }}."
          runbook: docs/operations.md#rekeydmemberhearsnomulticast

      # Renewal is due by two thirds of the lifetime.
      - alert: RekeydMemberCredentialExpiring
        expr: >-
          rekeyd_member_credential_expiry_timestamp_seconds - time()
          < ((rekeyd_member_credential_renewal_lifetime_seconds > 0) / 4
            or rekeyd_member_credential_renewal_lifetime_seconds + 14 * 86400)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The credential of {{ $labels.instance }} for group {{ $labels.group }} runs out soon."
          runbook: docs/operations.md#rekeydmembercredentialexpiring

      - alert: RekeydMemberCredentialUnsaved
        expr: rekeyd_member_credential_saved == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot save its renewed credential for group {{ $labels.group }}."
          runbook: docs/operations.md#rekeydmembercredentialunsaved
