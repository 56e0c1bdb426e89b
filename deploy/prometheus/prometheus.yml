global:
  scrape_interval: 15s
  evaluation_interval: 30s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  - job_name: stlf
    # Compose's DNS gives one address for each replica of the worker.
    dns_sd_configs:
      - names: [worker]
        type: A
        port: 8350
        refresh_interval: 15s
    # Workers cap their own series. This is the backstop for a --meter-series that was set too high.
    sample_limit: 50000

  - job_name: stlf-web
    static_configs:
      - targets: ["web:8350"]

  - job_name: stlf-weather
    dns_sd_configs:
      - names: [weather]
        type: A
        port: 8350
        refresh_interval: 15s

  - job_name: stlf-totals
    dns_sd_configs:
      - names: [totals]
        type: A
        port: 8350
        refresh_interval: 15s

  - job_name: stlf-ingest
    # No target, and so no alert, while it is not running.
    dns_sd_configs:
      - names: [ingest]
        type: A
        port: 8350
        refresh_interval: 15s
