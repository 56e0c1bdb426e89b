# Each alert fires on its fault, and is quiet before its time and on the harmless case that looks most like it.
rule_files: [../rules.yml]
evaluation_interval: 1m

tests:
  - name: workers vanish, and stlf serve stays
    interval: 1m
    input_series:
      - {series: 'stlf_meters{job="stlf", instance="a", status="ok"}', values: 0x10 stale}
      - {series: 'stlf_build_info{job="stlf-web", instance="w"}', values: 1x20}
    alert_rule_test:
      - {alertname: StlfNoWorkers, eval_time: 14m}
      - alertname: StlfNoWorkers
        eval_time: 17m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: No worker is being scraped.
              action: Start the workers, or mend their discovery. Readings wait in Kafka for as long as it retains them.

  - name: one worker stays down, and another restarts
    interval: 1m
    input_series:
      - {series: 'up{job="stlf", instance="a"}', values: 1 0x10}
      - {series: 'up{job="stlf", instance="b"}', values: 1x5 0 0 1x5}
      - {series: 'up{job="node", instance="c"}', values: 0x10}
    alert_rule_test:
      - alertname: StlfWorkerDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf, instance: a}
            exp_annotations:
              summary: a cannot be scraped.
              action: Read the error on Prometheus's page of targets, then the process's log. Others take over from a worker.

  - name: a worker leaves the DNS but for a moment, another group loses its only one, and a third is rolled out
    interval: 1m
    input_series:
      - {series: 'up{job="stlf", instance="a"}', values: 1x60}
      - {series: 'up{job="stlf", instance="b"}', values: 1x29 0 stale _x20 0 stale}
      - {series: 'up{job="stlf-single", instance="c"}', values: 1x29 0 stale}
      - {series: 'up{job="stlf-rolled", instance="d"}', values: 1x29 stale}
      - {series: 'up{job="stlf-rolled", instance="e"}', values: _x25 1x35}
    alert_rule_test:
      - {alertname: StlfWorkerMissing, eval_time: 34m}
      - {alertname: StlfWorkerDown, eval_time: 38m}
      - alertname: StlfWorkerMissing
        eval_time: 55m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations: &missing
              summary: "Workers fewer than in the last six hours: 1."
              action: Find the one that has stopped, and read its log. If you scaled down, silence this for six hours.
          - exp_labels: {severity: warning, job: stlf-single}
            exp_annotations: *missing

  - name: a worker stalls
    interval: 1m
    input_series:
      - {series: 'stlf_healthy{job="stlf", instance="a"}', values: 1 1 0 0 0}
      - {series: 'stlf_healthy{job="stlf", instance="b"}', values: 1x4}
    alert_rule_test:
      - {alertname: StlfWorkerStalled, eval_time: 2m}
      - alertname: StlfWorkerStalled
        eval_time: 3m
        exp_alerts:
          - exp_labels: {severity: critical, job: stlf, instance: a}
            exp_annotations:
              summary: a has work and makes no progress.
              action: Its /healthz says what is stuck. Restart it; nothing is lost.

  - name: one worker is ready only for moments, and another loads for two minutes; both report an unowned partition
    interval: 30s
    input_series:
      - {series: 'stlf_ready{job="stlf", instance="a"}', values: 0x9 1 0x9 1 0x9}
      - {series: 'stlf_ready{job="stlf", instance="b"}', values: 1x9 0x3 1x20}
      - {series: 'stlf_lag_messages{job="stlf", instance="a", partition="0"}', values: 5x30}
      - {series: 'stlf_lag_messages{job="stlf", instance="a", partition="1"}', values: 100x30}
      - {series: 'stlf_lag_messages{job="stlf", instance="b", partition="1"}', values: 100x30}
    promql_expr_test:
      - expr: job:stlf_lag_messages:sum
        eval_time: 5m
        exp_samples: [{labels: 'job:stlf_lag_messages:sum{job="stlf"}', value: 105}]
    alert_rule_test:
      - {alertname: StlfWorkerNotReading, eval_time: 9m}
      - alertname: StlfWorkerNotReading
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, job: stlf, instance: a}
            exp_annotations:
              summary: a is not reading what it should.
              action: Its /readyz and its log name the cause. A restart helps only if its /healthz fails too.

  - name: Redis stays away across a worker's restart, and Kafka blinks
    interval: 1m
    input_series:
      - {series: 'stlf_server_up{job="stlf", instance="a", server="redis"}', values: 1 0 0 0 stale}
      - {series: 'stlf_server_up{job="stlf", instance="b", server="redis"}', values: _x4 0x5}
      - {series: 'stlf_server_up{job="stlf", instance="b", server="kafka"}', values: _x4 1 1 0 0 1}
    alert_rule_test:
      - alertname: StlfServerUnreachable
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, job: stlf, server: redis}
            exp_annotations:
              summary: Workers cannot use redis.
              action: A worker's /readyz gives the error. Check the server, its memory and the credentials; workers resume alone.

  - name: Redis stays away while the only worker is held back between restarts, and then returns
    interval: 1m
    input_series:
      - series: 'stlf_server_up{job="stlf", instance="a", server="redis"}'
        values: 0x9 stale _x5 0x3 stale _x5 0x3 stale _x5 1x20
    alert_rule_test:
      - &unreachable
        alertname: StlfServerUnreachable
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: stlf, server: redis}
            exp_annotations:
              summary: Workers cannot use redis.
              action: A worker's /readyz gives the error. Check the server, its memory and the credentials; workers resume alone.
      - {<<: *unreachable, eval_time: 18m}
      - {<<: *unreachable, eval_time: 25m}
      - {<<: *unreachable, eval_time: 28m}
      - {alertname: StlfServerUnreachable, eval_time: 45m}

  - name: lag grows, beside a backlog that drains and bursts that clear
    interval: 1m
    input_series:
      - {series: 'stlf_lag_messages{job="stlf", partition="0"}', values: 0x14 2000x14 4000x14 6000x14}
      - {series: 'stlf_lag_messages{job="stlf-draining", partition="0"}', values: 900000-10000x60}
      - {series: 'stlf_lag_messages{job="stlf-bursts", partition="0"}', values: 0 9000x10 0 9500x10 0 9900x10 0 12000x10 0 15000x10}
    alert_rule_test:
      - {alertname: StlfLagGrowing, eval_time: 35m}
      - alertname: StlfLagGrowing
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: The backlog is not shrinking, and has stayed above 4k messages.
              action: Add workers, up to one a partition. If training jobs are pending, raise --trainers.

  - name: one dead letter, and an hour later nothing
    interval: 1m
    input_series:
      - {series: 'stlf_dead_letters_total{job="stlf", reason="bad_json"}', values: 0x5 1x70}
      - {series: 'stlf_dead_letters_total{job="stlf", reason="no_zone"}', values: 7x75}
    alert_rule_test:
      - alertname: StlfDeadLetters
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf, reason: bad_json}
            exp_annotations:
              summary: Messages were refused in the last hour as bad_json.
              action: Look at them with stlf dead-letters, mend the producer, and send them again.
      - {alertname: StlfDeadLetters, eval_time: 70m}

  - name: retention overtakes the workers
    interval: 1m
    input_series:
      - {series: 'stlf_expired_messages_total{job="stlf"}', values: 0x5 300x5}
    alert_rule_test:
      - {alertname: StlfMessagesExpired, eval_time: 5m}
      - alertname: StlfMessagesExpired
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: Kafka deleted messages before a worker had read them.
              action: The meters treat them as a gap. Raise the topic's retention, and send the readings again if you have them.

  - name: edits, a second group and meters in doubt
    interval: 1m
    input_series:
      - {series: 'stlf_settings_rejected{job="stlf"}', values: 0x9 1x10}
      - {series: 'stlf_settings_need_restart{job="stlf"}', values: 0x9 1x10}
      - {series: 'stlf_settings_differ{job="stlf"}', values: 0x9 1x10}
      - {series: 'stlf_yielded_meters{job="stlf"}', values: 0x9 1x10}
      - {series: 'stlf_meters{job="stlf", status="doubt"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: StlfSettingsRejected, eval_time: 9m}
      - alertname: StlfSettingsRejected
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: An edited file cannot be used, so the last sound one is still in force.
              action: The log names the file and its row. Mend it before anything restarts, since a start would fail on it.
      - {alertname: StlfSettingsNeedRestart, eval_time: 9m}
      - alertname: StlfSettingsNeedRestart
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: A changed setting is not in force, because it needs a restart.
              action: The log names it. Restart the processes one by one, or undo the change.
      - {alertname: StlfSettingsDiffer, eval_time: 9m}
      - alertname: StlfSettingsDiffer
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: Workers of one group have different settings or lists.
              action: Compare their flags, variables and files. Until they agree, a forecast depends on who has the meter.
      - {alertname: StlfTwoGroups, eval_time: 9m}
      - alertname: StlfTwoGroups
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: This group leaves its meters to another that publishes them.
              action: Stop one of the groups, or give the newer one its own --namespace.
      - {alertname: StlfMetersInDoubt, eval_time: 9m}
      - alertname: StlfMetersInDoubt
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: Some meters disagree with their feeds, or are read too seldom to be forecast.
              action: The log and /api/v1/meters give each one's reason. Mend the feed, or declare the change as a known effect.

  - name: snapshots cannot be read
    interval: 1m
    input_series:
      - {series: 'stlf_meters{job="stlf", status="unreadable"}', values: 0x9 2x10}
      - {series: 'stlf_meters{job="stlf", status="ok"}', values: 50x20}
    alert_rule_test:
      - {alertname: StlfStateUnreadable, eval_time: 9m}
      - alertname: StlfStateUnreadable
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: "Meters whose stored state cannot be read: 2."
              action: The workers' logs name them. Undo a downgrade, or use stlf meter import, warm or forget.

  - name: one model's trainings fail, and another's are only rejected
    interval: 1m
    input_series:
      - {series: 'stlf_trainings_total{job="stlf", model="pnarima", outcome="failed"}', values: 1000+1x60}
      - {series: 'stlf_trainings_total{job="stlf", model="pnarima", outcome="promoted"}', values: 1000+1x60}
      - {series: 'stlf_trainings_total{job="stlf", model="arima", outcome="failed"}', values: 1000+1x60}
      - {series: 'stlf_trainings_total{job="stlf", model="arima", outcome="rejected"}', values: 1000+9x60}
    alert_rule_test:
      - {alertname: StlfTrainingFailing, eval_time: 20m}
      - alertname: StlfTrainingFailing
        eval_time: 40m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf, model: pnarima}
            exp_annotations:
              summary: 50% of the last day's trainings of pnarima failed.
              action: The old models keep serving. Read the workers' logs; check their memory and --training-timeout.

  - name: a limit is at risk for a moment, and then for long
    interval: 1m
    input_series:
      - {series: 'stlf_meters_at_risk{job="stlf", instance="a"}', values: 0x9 1x9 0x9 1x30}
      - {series: 'stlf_meters_at_risk{job="stlf", instance="b"}', values: 0x29 2x30}
    alert_rule_test:
      - {alertname: StlfLimitAtRisk, eval_time: 19m}
      - alertname: StlfLimitAtRisk
        eval_time: 50m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: "Meters that will more likely than not cross a limit within 24 hours: 3."
              action: /api/v1/meters?sort=risk names them, and so does the page. Each forecast's p_over and p_under say when.

  - name: a few meters fall silent or back, and then many
    interval: 1m
    input_series:
      - {series: 'stlf_meters{job="stlf", instance="a", status="ok"}', values: 95x69 60x70}
      - {series: 'stlf_meters{job="stlf", instance="a", status="fallback"}', values: 5x69 40x70}
      - {series: 'stlf_meters{job="stlf", instance="b", status="ok"}', values: 100x140}
      - {series: 'stlf_silent_meters{job="stlf", instance="a"}', values: 8x69 30x70}
      - {series: 'stlf_silent_meters{job="stlf", instance="b"}', values: 0x140}
    alert_rule_test:
      - {alertname: StlfMetersSilent, eval_time: 65m}
      - {alertname: StlfMetersFallingBack, eval_time: 65m}
      - alertname: StlfMetersSilent
        eval_time: 105m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: 15% of the meters are silent.
              action: The page lists them. Check their telemetry, and drop retired ones with stlf meter forget --older-than.
      - alertname: StlfMetersFallingBack
        eval_time: 135m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: 20% of the meters are served a fallback forecast.
              action: Open some on the live page. They read as dead, or their models were dropped and await training.

  - name: the weather stops after an hour, and another job's keeps coming
    interval: 5m
    input_series:
      - {series: 'stlf_site_weather_age_seconds{job="stlf", instance="a"}', values: 0x11 0+300x170}
      - {series: 'stlf_site_weather_age_seconds{job="stlf-b", instance="b"}', values: 3000x182}
      - {series: 'stlf_weather_unsent_seconds{job="stlf-weather", instance="w"}', values: 0x11 0+300x170}
      - {series: 'stlf_weather_poll_seconds{job="stlf-weather", instance="w"}', values: 3600x182}
    alert_rule_test:
      - {alertname: StlfWeatherNotSent, eval_time: 3h}
      - alertname: StlfWeatherNotSent
        eval_time: 210m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf-weather, instance: w}
            exp_annotations:
              summary: w has missed two polls of a site's weather.
              action: Its /readyz names the cause. The hours that were missed are fetched afterwards.
      - {alertname: StlfWeatherStale, eval_time: 14h}
      - alertname: StlfWeatherStale
        eval_time: 15h
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: A site's newest weather is 14h 0m 0s old.
              action: Check stlf weather, or whatever sends the sites' messages. Meters go on with the old forecast.

  - name: workers count by their meters, and one without a defined error does not count
    interval: 1m
    input_series:
      - {series: 'stlf_fleet_wape_ratio{job="stlf", instance="a", model="blend", lead="24h"}', values: "0.25"}
      - {series: 'stlf_fleet_wape_ratio{job="stlf", instance="b", model="blend", lead="24h"}', values: "0.75"}
      - {series: 'stlf_fleet_wape_ratio{job="stlf", instance="b", model="naive", lead="24h"}', values: "9"}
      - {series: 'stlf_fleet_scored_meters{job="stlf", instance="a", model="blend", lead="24h"}', values: "30"}
      - {series: 'stlf_fleet_scored_meters{job="stlf", instance="b", model="blend", lead="24h"}', values: "10"}
      - {series: 'stlf_fleet_scored_meters{job="stlf", instance="b", model="naive", lead="24h"}', values: "10"}
      - {series: 'stlf_fleet_scored_meters{job="stlf", instance="c", model="blend", lead="24h"}', values: "5"}
    promql_expr_test:
      - expr: job_lead:stlf_blend_wape:ratio
        eval_time: 1m
        exp_samples:
          - {labels: 'job_lead:stlf_blend_wape:ratio{job="stlf", lead="24h"}', value: 0.375}

  - name: all meters stop, but for one that is replayed
    interval: 1m
    input_series:
      - {series: 'stlf_meters{job="stlf", status="ok"}', values: 100x60}
      - {series: 'stlf_silent_meters{job="stlf"}', values: 0x9 99x50}
    alert_rule_test:
      - {alertname: StlfFeedSilent, eval_time: 12m}
      - {alertname: StlfMetersSilent, eval_time: 50m}
      - alertname: StlfFeedSilent
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: stlf}
            exp_annotations:
              summary: "99% of the meters are silent, so the forecasts are stale."
              action: Check the producers, and whether their messages have become duplicates or dead letters.

  - name: Redis is emptied once
    interval: 1m
    input_series:
      - {series: 'stlf_state_lost_timestamp_seconds{job="stlf"}', values: -9999x9 600x80}
    alert_rule_test:
      - {alertname: StlfStateLost, eval_time: 5m}
      - {alertname: StlfStateLost, eval_time: 75m}
      - alertname: StlfStateLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: critical, job: stlf}
            exp_annotations:
              summary: "Redis has lost saved state, which the workers are rebuilding from Kafka."
              action: Find out why. History that Kafka lacks is gone until you import a backup with --replace, or warm again.

  - name: a site never gets weather
    interval: 1m
    input_series:
      - {series: 'stlf_sites_without_weather{job="stlf"}', values: 2x70}
    alert_rule_test:
      - {alertname: StlfSiteWithoutWeather, eval_time: 30m}
      - alertname: StlfSiteWithoutWeather
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: "Sites that meters use, and that have never had weather: 2."
              action: Start stlf weather with the workers' meter list, and check that the sites' names are spelled alike.

  - name: most members of a portfolio stay silent
    interval: 1m
    input_series:
      - {series: 'stlf_least_portfolio_share_ratio{job="stlf"}', values: 0.25x400}
    alert_rule_test:
      - {alertname: StlfPortfolioIncomplete, eval_time: 5h}
      - alertname: StlfPortfolioIncomplete
        eval_time: 370m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf}
            exp_annotations:
              summary: "Only 25% of a portfolio's newest total was really read."
              action: The page names it. Check its members' telemetry, and whether the list still has customers who have left.

  - name: a meter goes over its limit
    interval: 1m
    input_series:
      - {series: 'stlf_meters_beyond_limit{job="stlf", direction="over"}', values: 0x5 1x5}
    alert_rule_test:
      - {alertname: StlfLimitCrossed, eval_time: 3m}
      - alertname: StlfLimitCrossed
        eval_time: 8m
        exp_alerts:
          - exp_labels: {severity: warning, job: stlf, direction: over}
            exp_annotations:
              summary: "Meters whose last load was over their limit: 1."
              action: The page lists them first, with each load and limit.

  - name: a crossing is likely in some days
    interval: 1m
    input_series:
      - {series: 'stlf_meters_crossing_limit{job="stlf", direction="over"}', values: 3x70}
      - {series: 'stlf_meters_at_risk{job="stlf"}', values: 1x70}
    alert_rule_test:
      - {alertname: StlfLimitAhead, eval_time: 30m}
      - alertname: StlfLimitAhead
        eval_time: 65m
        exp_alerts:
          - exp_labels: {severity: info, job: stlf}
            exp_annotations:
              summary: "Meters that will more likely than not cross a limit later this week: 2."
              action: The page and stlf_first_crossing_timestamp_seconds say which, when and in which direction.
