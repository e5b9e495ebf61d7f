# Flagger rolls back when a `rollback` hook succeeds, and only waits when a `confirm-` hook fails. So if armwatch is
# away, the canary waits. Declare the experiment with a ramp step for each weight, or with a baseline.
apiVersion: flagger.app/v1beta1
kind: Canary
metadata: {name: checkout}
spec:
  targetRef: {apiVersion: apps/v1, kind: Deployment, name: checkout}
  service: {port: 80}
  analysis:
    interval: 1m
    threshold: 5
    stepWeights: [10]
    webhooks:
      - {name: harm, type: rollback, url: "http://armwatch/v1/experiments/checkout-v2/rollback"}
      - {name: increase, type: confirm-traffic-increase, url: "http://armwatch/v1/experiments/checkout-v2/gate"}
      - {name: promote, type: confirm-promotion, url: "http://armwatch/v1/experiments/checkout-v2/gate"}
