# Reads another system's topic. Off until kustomization.yaml lists it; its settings are in stlf.toml.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stlf-ingest
spec:
  replicas: 1
  # Two at once would share the partitions, and keyless messages would lose their order.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: ingest}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: ingest}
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
        - name: ingest
          image: stream-stlf:0.3.0
          args: [ingest, --config, /etc/stlf/stlf.toml]
          env:
            - name: STLF_SOURCE_KAFKA_PASSWORD
              valueFrom:
                secretKeyRef: {name: stlf, key: source-kafka-password, optional: true}
            - name: STLF_REGISTRY_PASSWORD
              valueFrom:
                secretKeyRef: {name: stlf, key: registry-password, optional: true}
            - name: STLF_KAFKA_PASSWORD
              valueFrom:
                secretKeyRef: {name: stlf, key: kafka-password, optional: true}
          ports:
            - {name: http, containerPort: 8350}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 5
            failureThreshold: 36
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
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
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
# Headless: its DNS name gives Prometheus the pod, also while it is not ready.
apiVersion: v1
kind: Service
metadata:
  name: stlf-ingest
  labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: ingest}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: ingest}
  ports:
    - {name: http, port: 8350, targetPort: http}
