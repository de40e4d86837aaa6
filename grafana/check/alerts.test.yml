# Run with `promtool test rules alerts.test.yml`. Each alert is silent at first and then fires.
# Instance "a" is in trouble; "b" is healthy or a near miss, and must not appear.
rule_files:
  - ../prometheus/alerts.yml

tests:
  - interval: 1m
    input_series:
      - {series: 'up{instance="a", job="rekeyd"}', values: 0x30}
      - {series: 'up{instance="b", job="rekeyd"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydDown, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: rekeyd}
            exp_annotations:
              summary: "a cannot be scraped."
              runbook: docs/operations.md#rekeyddown

  - interval: 1m
    input_series:
      - {series: 'rekeyd_engine_up{instance="a"}', values: 0x30}
      - {series: 'rekeyd_engine_up{instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydEngineNotServing, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydEngineNotServing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "The engine of a is not serving."
              runbook: docs/operations.md#rekeydenginenotserving

  - interval: 1m
    input_series:
      - {series: 'process_start_time_seconds{instance="a", job="rekeyd"}', values: 0+60x30}
      - {series: 'process_start_time_seconds{instance="b", job="rekeyd"}', values: 0x15 900x15}
    alert_rule_test:
      - {alertname: RekeydRestarting, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydRestarting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, job: rekeyd}
            exp_annotations:
              summary: "a keeps restarting."
              runbook: docs/operations.md#rekeydrestarting

  - interval: 1m
    input_series:
      - {series: 'rekeyd_store_failing{instance="a"}', values: 1x30}
      - {series: 'rekeyd_store_failing{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: RekeydStoreFailing, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydStoreFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a cannot commit, so changes are refused."
              runbook: docs/operations.md#rekeydstorefailing

  - interval: 1m
    input_series:
      - {series: 'rekeyd_send_failing{instance="a"}', values: 1x30}
      - {series: 'rekeyd_send_failing{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: RekeydSendFailing, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydSendFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a cannot send multicast."
              runbook: docs/operations.md#rekeydsendfailing

  - interval: 1m
    input_series:
      - {series: 'rekeyd_oldest_key_age_seconds{instance="a"}', values: 2100+60x30}
      - {series: 'rekeyd_oldest_key_age_seconds{instance="b"}', values: 1500+60x30}
      - {series: 'rekeyd_key_lifetime_seconds{instance="a"}', values: 3600x30}
      - {series: 'rekeyd_key_lifetime_seconds{instance="b"}', values: 3600x30}
      # A group of "c" has a longer lifetime of its own.
      - {series: 'rekeyd_oldest_key_age_seconds{instance="c"}', values: 9000+60x30}
      - {series: 'rekeyd_key_lifetime_seconds{instance="c"}', values: 3600x30}
      - {series: 'rekeyd_key_life_used_ratio{instance="c"}', values: 0.1x30}
    alert_rule_test:
      - {alertname: RekeydKeyNearExpiry, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydKeyNearExpiry
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "A key on a is overdue, and members will soon drop it."
              runbook: docs/operations.md#rekeydkeynearexpiry

  - interval: 1m
    input_series:
      - {series: 'rekeyd_request_to_wire_seconds_bucket{instance="a", le="0.8192"}', values: 0+90x30}
      - {series: 'rekeyd_request_to_wire_seconds_bucket{instance="b", le="0.8192"}', values: 0+100x30}
      - {series: 'rekeyd_request_to_wire_seconds_bucket{instance="a", le="1.6384"}', values: 0+100x30}
      - {series: 'rekeyd_request_to_wire_seconds_bucket{instance="b", le="1.6384"}', values: 0+100x30}
      - {series: 'rekeyd_request_to_wire_seconds_bucket{instance="a", le="+Inf"}', values: 0+100x30}
      - {series: 'rekeyd_request_to_wire_seconds_bucket{instance="b", le="+Inf"}', values: 0+100x30}
    alert_rule_test:
      - {alertname: RekeydSlowRekeys, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydSlowRekeys
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Changes on a take over a second to reach the wire."
              runbook: docs/operations.md#rekeydslowrekeys

  - interval: 1m
    input_series:
      - {series: 'rekeyd_shard_busy_seconds_total{instance="a", shard="0"}', values: 0+59x30}
      - {series: 'rekeyd_shard_busy_seconds_total{instance="b", shard="0"}', values: 0+59x30}
      - {series: 'rekeyd_shard_busy_seconds_total{instance="a", shard="1"}', values: 0+57x30}
      - {series: 'rekeyd_shard_busy_seconds_total{instance="b", shard="1"}', values: 0+20x30}
    alert_rule_test:
      - {alertname: RekeydShardsSaturated, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydShardsSaturated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "The shards of a are over 90% busy."
              runbook: docs/operations.md#rekeydshardssaturated

  - interval: 1m
    input_series:
      - {series: 'rekeyd_sender_busy_seconds_total{instance="a"}', values: 0+58x30}
      - {series: 'rekeyd_sender_busy_seconds_total{instance="b"}', values: 0+40x30}
    alert_rule_test:
      - {alertname: RekeydSenderSaturated, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydSenderSaturated
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "The sender of a is over 90% busy."
              runbook: docs/operations.md#rekeydsendersaturated

  - interval: 1m
    input_series:
      - {series: 'rekeyd_catch_ups_total{instance="a", result="answered"}', values: 0+100x30}
      - {series: 'rekeyd_catch_ups_total{instance="b", result="answered"}', values: 0+100x30}
      - {series: 'rekeyd_members{instance="a"}', values: 1000x30}
      - {series: 'rekeyd_members{instance="b"}', values: 100000x30}
    alert_rule_test:
      - {alertname: RekeydMulticastLost, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydMulticastLost
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Many members of a get their keys by catch-up."
              runbook: docs/operations.md#rekeydmulticastlost

  - interval: 1m
    input_series:
      - {series: 'rekeyd_catch_ups_total{instance="a", result="rate_limited"}', values: 0+600x30}
      - {series: 'rekeyd_catch_ups_total{instance="b", result="malformed"}', values: 0+600x30}
    alert_rule_test:
      - {alertname: RekeydCatchUpsDropped, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydCatchUpsDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a leaves catch-ups unanswered."
              runbook: docs/operations.md#rekeydcatchupsdropped

  - interval: 1m
    input_series:
      - {series: 'rekeyd_enrolment_refusals_total{instance="a", reason="expired"}', values: 0+12x30}
      - {series: 'rekeyd_enrolment_refusals_total{instance="b", reason="hung_up"}', values: 0+600x30}
    alert_rule_test:
      - {alertname: RekeydEnrolmentsRefused, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydEnrolmentsRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, reason: expired}
            exp_annotations:
              summary: "a keeps refusing enrolments: expired."
              runbook: docs/operations.md#rekeydenrolmentsrefused

  - interval: 1m
    input_series:
      - {series: 'rekeyd_config_last_reload_successful{instance="a"}', values: 0x30}
      - {series: 'rekeyd_config_last_reload_successful{instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydReloadRefused, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydReloadRefused
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a refused its config, and would not start with it."
              runbook: docs/operations.md#rekeydreloadrefused

  - interval: 1m
    input_series:
      - {series: 'rekeyd_certificate_expiry_timestamp_seconds{instance="a", certificate="ca"}', values: 2592600x30}
      - {series: 'rekeyd_certificate_expiry_timestamp_seconds{instance="b", certificate="ca"}', values: 9000000x30}
    alert_rule_test:
      - {alertname: RekeydCertificateExpiring, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydCertificateExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, certificate: ca}
            exp_annotations:
              summary: "The ca certificate of a expires within 30 days."
              runbook: docs/operations.md#rekeydcertificateexpiring

  - interval: 1m
    input_series:
      - {series: 'rekeyd_etcd_has_leader{instance="a"}', values: 0x30}
      - {series: 'rekeyd_etcd_has_leader{instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydEtcdNoLeader, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydEtcdNoLeader
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a finds no etcd leader, so changes are refused."
              runbook: docs/operations.md#rekeydetcdnoleader

  - interval: 1m
    input_series:
      - {series: 'rekeyd_etcd_up{instance="a", endpoint="e1"}', values: 0x30}
      - {series: 'rekeyd_etcd_up{instance="b", endpoint="e1"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydEtcdEndpointDown, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydEtcdEndpointDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, endpoint: e1}
            exp_annotations:
              summary: "a cannot reach etcd at e1."
              runbook: docs/operations.md#rekeydetcdendpointdown

  - interval: 1m
    input_series:
      - {series: 'rekeyd_etcd_alarms{instance="a"}', values: 0x10 1x20}
      - {series: 'rekeyd_etcd_alarms{instance="b"}', values: 0x10 1x20}
    alert_rule_test:
      - {alertname: RekeydEtcdAlarm, eval_time: 5m, exp_alerts: []}
      - alertname: RekeydEtcdAlarm
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "etcd has raised an alarm."
              runbook: docs/operations.md#rekeydetcdalarm

  - interval: 1m
    input_series:
      - {series: 'rekeyd_etcd_size_bytes{instance="a"}', values: 1600000000x5 1800000000x25}
      - {series: 'rekeyd_etcd_size_bytes{instance="b"}', values: 1600000000x30}
    alert_rule_test:
      - {alertname: RekeydEtcdFilling, eval_time: 5m, exp_alerts: []}
      - alertname: RekeydEtcdFilling
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "etcd's database is over 80% of its quota."
              runbook: docs/operations.md#rekeydetcdfilling

  - interval: 1m
    input_series:
      - {series: 'rekeyd_etcd_size_bytes{instance="a"}', values: 6800000000x20 6900000000x20}
      - {series: 'rekeyd_etcd_quota_bytes{instance="a"}', values: 8589934592x40}
      - {series: 'rekeyd_etcd_quota_bytes{instance="b"}', values: 0x40}
    alert_rule_test:
      - {alertname: RekeydEtcdFilling, eval_time: 20m, exp_alerts: []}
      - alertname: RekeydEtcdFilling
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "etcd's database is over 80% of its quota."
              runbook: docs/operations.md#rekeydetcdfilling

  - interval: 1m
    input_series:
      - {series: 'rekeyd_cluster_lease_valid{instance="a"}', values: 0x30}
      - {series: 'rekeyd_cluster_lease_valid{instance="b"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydLeaseInvalid, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydLeaseInvalid
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a has no lease, so it hands out no keys."
              runbook: docs/operations.md#rekeydleaseinvalid

  - interval: 1m
    input_series:
      - {series: 'rekeyd_cluster_unowned_groups{instance="a"}', values: 0x10 3x20}
      - {series: 'rekeyd_cluster_unowned_groups{instance="b"}', values: 0x10 3x20}
    alert_rule_test:
      - {alertname: RekeydGroupsUnowned, eval_time: 5m, exp_alerts: []}
      - alertname: RekeydGroupsUnowned
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: "Some groups have no owner."
              runbook: docs/operations.md#rekeydgroupsunowned

  - interval: 1m
    input_series:
      - {series: 'rekeyd_cluster_gateways{instance="a", state="down"}', values: 0x10 1x20}
      - {series: 'rekeyd_cluster_gateways{instance="a", state="drained"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydClusterGatewayDown, eval_time: 5m, exp_alerts: []}
      - alertname: RekeydClusterGatewayDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: "A gateway of the cluster is down."
              runbook: docs/operations.md#rekeydclustergatewaydown

  - interval: 1m
    input_series:
      - {series: 'rekeyd_cluster_standby_lag_epochs{instance="a"}', values: 5000x30}
      - {series: 'rekeyd_cluster_standby_lag_epochs{instance="b"}', values: 50x30}
    alert_rule_test:
      - {alertname: RekeydStandbyLagging, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydStandbyLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a is far behind on a group that it stands by for."
              runbook: docs/operations.md#rekeydstandbylagging

  - interval: 1m
    input_series:
      - {series: 'rekeyd_member_has_key{instance="a", group="g"}', values: 0x30}
      - {series: 'rekeyd_member_has_key{instance="b", group="g"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydMemberWithoutKey, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydMemberWithoutKey
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, group: g}
            exp_annotations:
              summary: "a holds no key of group g."
              runbook: docs/operations.md#rekeydmemberwithoutkey

  - interval: 1m
    input_series:
      - {series: 'rekeyd_member_multicast_silent{instance="a", group="g"}', values: 1x30}
      - {series: 'rekeyd_member_multicast_silent{instance="b", group="g"}', values: 0x30}
    alert_rule_test:
      - {alertname: RekeydMemberHearsNoMulticast, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydMemberHearsNoMulticast
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, group: g}
            exp_annotations:
              summary: "a hears no multicast of group g."
              runbook: docs/operations.md#rekeydmemberhearsnomulticast

  - interval: 1m
    input_series:
      - {series: 'rekeyd_epochs_over_budget_total{instance="a"}', values: 0+200x30}
      - {series: 'rekeyd_epochs_over_budget_total{instance="b"}', values: 0x15 50x15}
    alert_rule_test:
      - {alertname: RekeydMemberBudgetExceeded, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydMemberBudgetExceeded
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "Members of a receive more than their budget."
              runbook: docs/operations.md#rekeydmemberbudgetexceeded

  - interval: 1m
    input_series:
      - {series: 'rekeyd_late_heartbeats_total{instance="a"}', values: 0+50x30}
      - {series: 'rekeyd_late_heartbeats_total{instance="b"}', values: 0+5x30}
      - {series: 'rekeyd_heartbeats_total{instance="a"}', values: 0+60x30}
      - {series: 'rekeyd_heartbeats_total{instance="b"}', values: 0+60x30}
    alert_rule_test:
      - {alertname: RekeydHeartbeatsLate, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydHeartbeatsLate
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a cannot keep up with its heartbeats."
              runbook: docs/operations.md#rekeydheartbeatslate

  # a and b do not renew; c and d do, and d is not overdue.
  - interval: 1m
    input_series:
      - {series: 'rekeyd_member_credential_expiry_timestamp_seconds{instance="a", group="g"}', values: 1000000x30}
      - {series: 'rekeyd_member_credential_renewal_lifetime_seconds{instance="a", group="g"}', values: 0x30}
      - {series: 'rekeyd_member_credential_expiry_timestamp_seconds{instance="b", group="g"}', values: 2000000x30}
      - {series: 'rekeyd_member_credential_renewal_lifetime_seconds{instance="b", group="g"}', values: 0x30}
      - {series: 'rekeyd_member_credential_expiry_timestamp_seconds{instance="c", group="g"}', values: 20000x30}
      - {series: 'rekeyd_member_credential_renewal_lifetime_seconds{instance="c", group="g"}', values: 86400x30}
      - {series: 'rekeyd_member_credential_expiry_timestamp_seconds{instance="d", group="g"}', values: 30000x30}
      - {series: 'rekeyd_member_credential_renewal_lifetime_seconds{instance="d", group="g"}', values: 86400x30}
    alert_rule_test:
      - {alertname: RekeydMemberCredentialExpiring, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydMemberCredentialExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, group: g}
            exp_annotations:
              summary: "The credential of a for group g runs out soon."
              runbook: docs/operations.md#rekeydmembercredentialexpiring
          - exp_labels: {severity: warning, instance: c, group: g}
            exp_annotations:
              summary: "The credential of c for group g runs out soon."
              runbook: docs/operations.md#rekeydmembercredentialexpiring

  - interval: 1m
    input_series:
      - {series: 'rekeyd_member_credential_saved{instance="a", group="g"}', values: 0x30}
      - {series: 'rekeyd_member_credential_saved{instance="b", group="g"}', values: 1x30}
    alert_rule_test:
      - {alertname: RekeydMemberCredentialUnsaved, eval_time: 0m, exp_alerts: []}
      - alertname: RekeydMemberCredentialUnsaved
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, group: g}
            exp_annotations:
              summary: "a cannot save its renewed credential for group g."
              runbook: docs/operations.md#rekeydmembercredentialunsaved

  - interval: 1m
    input_series:
      - {series: 'rekeyd_cluster_revocations_repaired_total{instance="a"}', values: 0x10 1x20}
      - {series: 'rekeyd_cluster_revocations_repaired_total{instance="b"}', values: 0x30}
    alert_rule_test:
      - {alertname: RekeydRevocationsRepaired, eval_time: 5m, exp_alerts: []}
      - alertname: RekeydRevocationsRepaired
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "a found revocations tampered with in etcd."
              runbook: docs/operations.md#rekeydrevocationsrepaired

  - interval: 1m
    input_series:
      - {series: 'rekeyd_log_stuck_seconds{instance="a"}', values: 0+60x30}
      - {series: 'rekeyd_log_stuck_seconds{instance="b"}', values: 0x30}
    alert_rule_test:
      - alertname: RekeydLogStuck
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "Nothing reads the log of a."
              runbook: docs/operations.md#rekeydlogstuck

  - interval: 1m
    input_series:
      - {series: 'rekeyd_log_dropped_lines_total{instance="a", kind="audit"}', values: 0x10 3x20}
      - {series: 'rekeyd_log_dropped_lines_total{instance="b", kind="ordinary"}', values: 0x10 3x20}
    alert_rule_test:
      - alertname: RekeydAuditLinesDropped
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, kind: audit}
            exp_annotations:
              summary: "The audit log of a has a gap."
              runbook: docs/operations.md#rekeydauditlinesdropped

  - interval: 1m
    input_series:
      - {series: 'rekeyd_member_losing_epochs{instance="a", group="g"}', values: 1x30}
      - {series: 'rekeyd_member_catch_ups_unanswered{instance="a", group="g"}', values: 0x30}
      - {series: 'rekeyd_member_losing_epochs{instance="b", group="g"}', values: 0x30}
      - {series: 'rekeyd_member_catch_ups_unanswered{instance="b", group="g"}', values: 0x30}
    alert_rule_test:
      - alertname: RekeydMemberFallsBack
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, group: g}
            exp_annotations:
              summary: "a gets its keys by a slower way."
              runbook: docs/operations.md#rekeydmemberfallsback
