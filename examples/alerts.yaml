# Prometheus rules. Every worker reports the same figures, hence `max`.
groups:
  - name: armwatch
    rules:
      - alert: ArmwatchStale
        expr: max(armwatch_stale_experiments) > 0 or absent(armwatch_stale_experiments)
        for: 2m
        annotations: {summary: "Events are not being counted, so harm could go unseen. Run `armwatch status`."}
      - alert: ArmwatchHeld
        expr: max(armwatch_experiments{state="held"}) > 0
        for: 1m
        annotations: {summary: "A stop is being withheld. `armwatch status` says why."}
      - alert: ArmwatchActionNotDone
        expr: max by (action, state) (armwatch_actions{state=~"pending|capped|failed"}) > 0
        for: 2m
        annotations: {summary: "Action {{ $labels.action }} is {{ $labels.state }}: a harmful arm may still be on."}
