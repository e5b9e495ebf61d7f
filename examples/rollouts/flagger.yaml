# A canary that is rolled back on a stop, and promoted only once it is cleared. See docs/how-to/gate-a-rollout.md.
#
# Flagger makes the calls from its own namespace, so the host is written in full: the Service `armwatch`, in the
# namespace `armwatch`. It sets no header, so tokens go in `metadata`. Fill them in when you deploy this.
apiVersion: flagger.app/v1beta1
kind: Canary
metadata: {name: checkout}
spec:
  targetRef: {apiVersion: apps/v1, kind: Deployment, name: checkout}
  service: {port: 80}
  analysis:
    interval: 1m
    threshold: 5
    stepWeights: [10]  # the experiment declares this split
    webhooks:
      # Each revision gets a run of its own, so that it inherits no clearance. No traffic moves until this succeeds.
      - name: begin a run
        type: pre-rollout
        url: http://armwatch.armwatch.svc.cluster.local/v1/experiments/checkout/restart
        timeout: 60s
        metadata: {token: WRITE_TOKEN, reason: a new canary}
      # Flagger rolls back when this succeeds, which is only on a stop.
      - name: harm
        type: rollback
        url: http://armwatch.armwatch.svc.cluster.local/v1/experiments/checkout/rollback
        metadata: {token: READ_TOKEN}
      # While the run is not cleared, or armwatch is out of reach, the canary stays at its weight.
      - name: cleared
        type: confirm-promotion
        url: http://armwatch.armwatch.svc.cluster.local/v1/experiments/checkout/promote
        metadata: {token: READ_TOKEN}
      # After a rollback too. Flagger asks `rollback` before `pre-rollout`, so a stop left open would hit the next revision.
      - name: end the run
        type: post-rollout
        url: http://armwatch.armwatch.svc.cluster.local/v1/experiments/checkout/end
        timeout: 60s
        metadata: {token: WRITE_TOKEN, reason: the canary is over}
