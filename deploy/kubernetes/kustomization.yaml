# kubectl apply -k deploy/kubernetes. Kafka, Redis and the Secret named stlf are yours to provide.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  # - weather.yaml
  # - totals.yaml
  - worker.yaml
  - web.yaml
  # - ingest.yaml
images:
  - name: stream-stlf
    newName: stream-stlf # Where you have pushed the image.
    newTag: 0.3.0
# The name stays the same, so that running workers see an edit. For one that needs a restart: kubectl rollout restart.
generatorOptions:
  disableNameSuffixHash: true
configMapGenerator:
  - name: stlf
    files: [stlf.toml, meters.csv]
