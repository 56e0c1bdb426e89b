apiVersion: 1
datasources:
  - name: Prometheus
    uid: prometheus
    type: prometheus
    access: proxy
    url: http://prometheus:9090
    isDefault: true
    jsonData:
      timeInterval: 15s # Prometheus's scrape interval, from which Grafana chooses the windows of rates.

  # Prometheus holds no future, so the coming week comes from the API.
  - name: stream-stlf API
    uid: stlf-api
    type: yesoreyeram-infinity-datasource
    access: proxy
    url: http://web:8350
    jsonData:
      auth_method: bearerToken
      allowedHosts: ["http://web:8350"]
    secureJsonData:
      bearerToken: $STLF_API_TOKEN
