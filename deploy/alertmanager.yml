# Nobody is told until the receiver below has a way to reach them. Then: docker compose restart alertmanager
# https://prometheus.io/docs/alerting/latest/configuration/#receiver
route:
  receiver: on-call
  group_by: [alertname, job]
  repeat_interval: 12h

receivers:
  - name: on-call
    # webhook_configs:
    #   - url: https://example.org/your-hook

inhibit_rules:
  # Workers that cannot read make every meter look silent.
  - source_matchers: ['alertname=~"StlfServerUnreachable|StlfWorkerNotReading|StlfWorkerStalled"']
    target_matchers: ['alertname=~"StlfFeedSilent|StlfMetersSilent|StlfLagGrowing"']
    equal: [job]
