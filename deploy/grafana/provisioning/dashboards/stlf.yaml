apiVersion: 1
providers:
  - name: stream-stlf
    folder: stream-stlf
    type: file
    options:
      path: /etc/grafana/dashboards
