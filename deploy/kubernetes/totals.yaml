# Adds up the portfolios of meters.csv. Off until kustomization.yaml lists it. Its memory is for 200,000 members.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stlf-totals
spec:
  replicas: 1
  # A second one would write every total again.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: totals}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: totals}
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
        - name: totals
          image: stream-stlf:0.3.0
          args: [totals, --config, /etc/stlf/stlf.toml]
          env:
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
            failureThreshold: 3
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 6
          resources:
            requests: {cpu: 100m, memory: 1536Mi}
            limits: {memory: 3Gi}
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
  name: stlf-totals
  labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: totals}
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: totals}
  ports:
    - {name: http, port: 8350, targetPort: http}
