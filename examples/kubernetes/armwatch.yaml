# Needs the image from docker/Dockerfile in your registry, and a Secret named armwatch with KAFKA_PASSWORD and
# UNLEASH_TOKEN. State is rebuilt from Kafka, so a volume would only make restarts quicker.
apiVersion: v1
kind: ConfigMap
metadata: {name: armwatch}
data:
  armwatch.toml: |
    [defaults]
    rule = "onset"   # for guardrails that run for long

    [kafka]
    broker = "kafka:9093"
    protocol = "SASL_SSL"
    mechanism = "SCRAM-SHA-512"
    username = "armwatch"
    password_env = "KAFKA_PASSWORD"

    [actions.flags]
    type = "unleash"
    url = "http://unleash:4242"
    token_env = "UNLEASH_TOKEN"
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: armwatch}
spec:
  replicas: 2
  selector: {matchLabels: {app: armwatch}}
  template:
    metadata: {labels: {app: armwatch}}
    spec:
      securityContext: {runAsNonRoot: true, fsGroup: 10001}
      containers:
        - name: worker
          image: armwatch:0.1.0
          args: [run, --config, /etc/armwatch/armwatch.toml, --processes, auto, --http, "0.0.0.0:8080"]
          envFrom: [{secretRef: {name: armwatch}}]
          ports: [{name: http, containerPort: 8080}]
          startupProbe: {httpGet: {path: /healthz, port: http}, failureThreshold: 30}
          livenessProbe: {httpGet: {path: /healthz, port: http}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: http}, timeoutSeconds: 5}
          # `auto` starts a process for each core of the limit, or of the node if there is none.
          resources: {requests: {cpu: "2", memory: 1Gi}, limits: {cpu: "2", memory: 2Gi}}
          volumeMounts:
            - {name: config, mountPath: /etc/armwatch}
            - {name: state, mountPath: /data}
      volumes:
        - {name: config, configMap: {name: armwatch}}
        - {name: state, emptyDir: {}}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: armwatch-act}
spec:
  replicas: 1
  selector: {matchLabels: {app: armwatch-act}}
  template:
    metadata: {labels: {app: armwatch-act}}
    spec:
      securityContext: {runAsNonRoot: true}
      containers:
        - name: act
          image: armwatch:0.1.0
          args: [act, --config, /etc/armwatch/armwatch.toml]
          envFrom: [{secretRef: {name: armwatch}}]
          volumeMounts: [{name: config, mountPath: /etc/armwatch}]
      volumes: [{name: config, configMap: {name: armwatch}}]
---
apiVersion: v1
kind: Service
metadata: {name: armwatch}
spec:
  selector: {app: armwatch}
  ports: [{name: http, port: 80, targetPort: http}]
