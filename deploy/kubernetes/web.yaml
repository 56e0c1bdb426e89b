# The page and the API, apart from the workers, so that viewers take no time from forecasting.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: stlf-web
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: web}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: web}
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
        - name: web
          image: stream-stlf:0.3.0
          args: [serve, --config, /etc/stlf/stlf.toml]
          env:
            - name: STLF_API_TOKEN
              valueFrom:
                secretKeyRef: {name: stlf, key: api-token}
            - name: STLF_REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: stlf, key: redis-password, optional: true}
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
            requests: {cpu: 100m, memory: 256Mi}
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
apiVersion: v1
kind: Service
metadata:
  name: stlf-web
  labels: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: web}
spec:
  selector: {app.kubernetes.io/name: stream-stlf, app.kubernetes.io/component: web}
  ports:
    - {name: http, port: 8350, targetPort: http}
