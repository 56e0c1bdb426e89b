# Workers keep nothing on disk, so any of them can be replaced. More replicas than partitions would stand idle.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stlf-worker
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: worker}
    spec:
      automountServiceAccountToken: false
      # A Service named stlf-web would otherwise become STLF_* variables.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: stream-stlf:0.3.0
          args: [run, --config, /etc/stlf/stlf.toml]
          env:
            - name: STLF_API_TOKEN
              valueFrom:
                secretKeyRef: {name: stlf, key: api-token}
            - name: STLF_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: stlf, key: redis-password, optional: true}
            - name: STLF_KAFKA_PASSWORD
              valueFrom:
                secretKeyRef: {name: stlf, key: kafka-password, optional: true}
          ports:
            - {name: http, containerPort: 8350}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 36
          # Three minutes, so that the alert on a stalled worker fires before the restart hides it.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 9
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 6
          resources:
            # For max-meters in stlf.toml, and the trainer. The limit allows for a failed worker's meters too.
            requests: {cpu: "1", memory: 5Gi}
            limits: {memory: 9Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/stlf, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: stlf}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
---
# Headless: its DNS name gives Prometheus every worker, also those that are not ready.
apiVersion: v1
kind: Service
metadata:
  name: stlf-worker
  labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: worker}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: worker}
  ports:
    - {name: http, port: 8350, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: stlf-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: worker}
