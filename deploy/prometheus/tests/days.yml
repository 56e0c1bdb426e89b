# The alerts that take days, evaluated by the hour to keep the test short.
rule_files: [../rules.yml]
evaluation_interval: 1h

tests:
  - name: the error a day ahead rises by half, and an hour ahead by a tenth
    interval: 1h
    input_series:
      - {series: 'stlf_fleet_wape_ratio{job="stlf", model="blend", lead="24h"}', values: 0.04x169 0.06x10}
      - {series: 'stlf_fleet_wape_ratio{job="stlf", model="blend", lead="1h"}', values: 0.01x169 0.011x10}
      - {series: 'stlf_fleet_scored_meters{job="stlf", model="blend", lead="24h"}', values: 10x180}
      - {series: 'stlf_fleet_scored_meters{job="stlf", model="blend", lead="1h"}', values: 10x180}
    alert_rule_test:
      - {alertname: StlfAccuracyWorsening, eval_time: 7d5h}
      - alertname: StlfAccuracyWorsening
        eval_time: 7d9h
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf, lead: 24h}
            exp_annotations:
              summary: The error 24h ahead is 50% higher than a week ago.
              action: If the naive model's rose as well, the load itself changed. If not, check the weather feed, zones and holidays.

  - name: a band of 95% covers 80%, beside one that holds and a fleet that is warming up
    interval: 1h
    input_series:
      - {series: 'stlf_target_coverage_ratio{job="stlf"}', values: 0.95x30}
      - {series: 'stlf_meters{job="stlf", status="ok"}', values: 10x30}
      - {series: 'stlf_fleet_coverage_ratio{job="stlf", model="blend", lead="24h"}', values: 0.8x30}
      - {series: 'stlf_fleet_coverage_ratio{job="stlf", model="blend", lead="1h"}', values: 0.93x30}
      - {series: 'stlf_fleet_scored_meters{job="stlf", model="blend", lead="24h"}', values: 10x30}
      - {series: 'stlf_fleet_scored_meters{job="stlf", model="blend", lead="1h"}', values: 10x30}
      - {series: 'stlf_target_coverage_ratio{job="stlf-new"}', values: 0.8x30}
      - {series: 'stlf_meters{job="stlf-new", status="ok"}', values: 0x30}
      - {series: 'stlf_meters{job="stlf-new", status="warming"}', values: 10x30}
      - {series: 'stlf_fleet_coverage_ratio{job="stlf-new", model="blend", lead="24h"}', values: 0.4x30}
      - {series: 'stlf_fleet_scored_meters{job="stlf-new", model="blend", lead="24h"}', values: 10x30}
    alert_rule_test:
      - {alertname: StlfCalibrationLost, eval_time: 20h}
      - alertname: StlfCalibrationLost
        eval_time: 25h
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf, lead: 24h}
            exp_annotations:
              summary: The band 24h ahead misses its aim by 15% of the loads.
              action: Do not size reserves on it for now. It adapts by itself; look for stuck meters or a change in the load.
