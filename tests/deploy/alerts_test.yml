# Unit tests for `promtool test rules`. A series has a sample a minute, from time 0.
rule_files:
  - ../../deploy/prometheus/alerts.yml
evaluation_interval: 1m

tests:
  - name: half-hour slots that settle on time raise nothing, and one that is late does
    interval: 1m
    input_series:
      - {series: 'commonwatt_slot_period_seconds{instance="clock"}', values: 1800x130}
      - {series: 'commonwatt_slot_period_seconds{instance="dso"}', values: 0x130}
      - {series: 'commonwatt_service_up{instance="clock",service="clock"}', values: 1x130}
      - {series: 'process_start_time_seconds{instance="clock"}', values: 0x130}
      - series: commonwatt_last_settlement_timestamp_seconds
        values: 0x58 3540x29 5340x41
    alert_rule_test:
      - {eval_time: 58m, alertname: SlotMissed}
      - {eval_time: 88m, alertname: SlotMissed}
      - {eval_time: 120m, alertname: SlotMissed}
      - eval_time: 126m
        alertname: SlotMissed
        exp_alerts: &slot_missed
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: A slot is overdue for settlement.
              action: Check the clock, the ledger and the broker. The ledger catches up by itself.

  - name: a missed slot is still reported when the clock and the ledger are both gone
    interval: 1m
    input_series:
      - {series: commonwatt_slot_period_seconds, values: 3x5 stale}
      - {series: commonwatt_last_settlement_timestamp_seconds, values: 0+60x5 stale}
    alert_rule_test:
      - {eval_time: 5m, alertname: SlotMissed}
      - {eval_time: 60m, alertname: SlotMissed, exp_alerts: *slot_missed}

  - name: a market that never settles its first slot has missed it
    interval: 1m
    input_series:
      - {series: commonwatt_slot_period_seconds, values: 3x10}
      - {series: 'commonwatt_service_up{instance="clock",service="clock"}', values: 1x10}
      - {series: 'process_start_time_seconds{instance="clock"}', values: 0x10}
      - {series: commonwatt_last_settlement_timestamp_seconds, values: 0x10}
    alert_rule_test:
      - {eval_time: 1m, alertname: SlotMissed}
      - {eval_time: 5m, alertname: SlotMissed, exp_alerts: *slot_missed}

  - name: a ledger that restarts between two slots has missed nothing
    interval: 1m
    input_series:
      - {series: commonwatt_slot_period_seconds, values: 1800x40}
      - {series: commonwatt_last_settlement_timestamp_seconds, values: 0 60x10 0x19 1860x10}
    alert_rule_test:
      - {eval_time: 30m, alertname: SlotMissed}

  - name: a negotiation that stops short is reported for a while
    interval: 1m
    input_series:
      - {series: 'commonwatt_negotiations_total{outcome="converged"}', values: 0+1x40}
      - {series: 'commonwatt_negotiations_total{outcome="stopped_short"}', values: 0x9 1x30}
    alert_rule_test:
      - {eval_time: 9m, alertname: NoConvergence}
      - eval_time: 11m
        alertname: NoConvergence
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: A negotiation stopped before offers matched.
              action: Retailers served the rest. Look for a slow prosumer host, or raise --deadline.
      - {eval_time: 30m, alertname: NoConvergence}

  - name: only a violation that is left after the auctions is reported
    interval: 1m
    input_series:
      - {series: 'commonwatt_violations_total{kind="overvoltage",when="before"}', values: 0+1x20}
      - {series: 'commonwatt_violations_total{kind="overvoltage",when="after"}', values: 0x20}
      - {series: 'commonwatt_violations_total{kind="line",when="after"}', values: 0x9 1x10}
    alert_rule_test:
      - {eval_time: 9m, alertname: UncuredViolation}
      - eval_time: 11m
        alertname: UncuredViolation
        exp_alerts:
          - exp_labels: {severity: critical, kind: line}
            exp_annotations:
              summary: The auctions did not cure a violation (line).
              action: The DSO must provide the backstop. The console shows the feeder and the amount.

  - name: meters that stay silent are reported, and a short gap is not
    interval: 1m
    input_series:
      - {series: commonwatt_silent_meters, values: 0 2 2 0 11x10 0x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: SilentMeters}
      - eval_time: 10m
        alertname: SilentMeters
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Readings are being estimated for 11 of the meters.
              action: Check the devices and the gateway. Bills are corrected when readings return.
      - {eval_time: 16m, alertname: SilentMeters}

  - name: a stage's first missed deadline is reported, and so is its second
    interval: 1m
    input_series:
      - {series: 'commonwatt_missed_deadlines_total{stage="dispatch"}', values: _x10 1x29 2x5}
      - {series: 'commonwatt_missed_deadlines_total{stage="readings"}', values: 0+1x45}
    alert_rule_test:
      - {eval_time: 9m, alertname: DeadlineMissed}
      - eval_time: 11m
        alertname: DeadlineMissed
        exp_alerts: &deadline_missed
          - exp_labels: {severity: warning, stage: dispatch}
            exp_annotations:
              summary: The dispatch stage ran out of time.
              action: Its safe outcome applied. The services dashboard shows what is slow or gone.
      - {eval_time: 35m, alertname: DeadlineMissed}
      - {eval_time: 42m, alertname: DeadlineMissed, exp_alerts: *deadline_missed}

  - name: a service that stays down is reported, and a restart is not
    interval: 1m
    input_series:
      - {series: 'up{job="commonwatt",instance="dso:9100"}', values: 1 0 1 0x5}
    alert_rule_test:
      - {eval_time: 1m, alertname: ServiceDown}
      - eval_time: 6m
        alertname: ServiceDown
        exp_alerts:
          - exp_labels: {severity: critical, job: commonwatt, instance: "dso:9100"}
            exp_annotations:
              summary: dso:9100 does not answer.
              action: Read its log and start it again. It carries on from the broker's log.
