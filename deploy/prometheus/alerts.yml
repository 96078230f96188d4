groups:
  - name: commonwatt
    rules:
      # Both look a day back, so that they outlive a dead clock or ledger.
      - record: commonwatt:slot_period:seconds
        expr: max(last_over_time(commonwatt_slot_period_seconds[1d]))

      # Before the first settlement it counts from a slot after the clock started.
      - record: commonwatt:since_settlement:seconds
        expr: |
          time() - (
            max(max_over_time(commonwatt_last_settlement_timestamp_seconds[1d]) > 0)
            or
            min(process_start_time_seconds and on (instance) commonwatt_service_up{service="clock"})
              + commonwatt:slot_period:seconds
          )

      - alert: SlotMissed
        expr: commonwatt:since_settlement:seconds > 1.1 * commonwatt:slot_period:seconds + 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A slot is overdue for settlement.
          action: Check the clock, the ledger and the broker. The ledger catches up by itself.

      - alert: NoConvergence
        expr: sum(increase(commonwatt_negotiations_total{outcome="stopped_short"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A negotiation stopped before offers matched.
          action: Retailers served the rest. Look for a slow prosumer host, or raise --deadline.

      - alert: UncuredViolation
        expr: sum by (kind) (increase(commonwatt_violations_total{when="after"}[15m])) > 0
        labels: {severity: critical}
        annotations:
          summary: "The auctions did not cure a violation ({{ $labels.kind }})."
          action: The DSO must provide the backstop. The console shows the feeder and the amount.

      - alert: SilentMeters
        expr: max(commonwatt_silent_meters) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Readings are being estimated for {{ $value }} of the meters."
          action: Check the devices and the gateway. Bills are corrected when readings return.

      # A stage's series begins at its first miss, which `increase` alone would not see.
      - alert: DeadlineMissed
        expr: |
          sum by (stage) (
            increase(commonwatt_missed_deadlines_total{stage!="readings"}[15m]) > 0
            or
            (
              commonwatt_missed_deadlines_total{stage!="readings"}
              unless commonwatt_missed_deadlines_total offset 15m
            )
          ) > 0
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.stage }} stage ran out of time."
          action: Its safe outcome applied. The services dashboard shows what is slow or gone.

      - alert: ServiceDown
        expr: up{job="commonwatt"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          action: Read its log and start it again. It carries on from the broker's log.
