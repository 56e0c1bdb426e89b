# Each job is one group of workers, or stlf serve, and its name starts with stlf.
# Test with: promtool test rules tests/*.yml.
groups:
  - name: stlf-service
    rules:
      - record: job:stlf_lag_messages:sum
        # Every worker reports a partition that has no owner.
        expr: sum by (job) (max by (job, partition) (stlf_lag_messages))

      - alert: StlfNoWorkers
        expr: absent(stlf_meters)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No worker is being scraped.
          action: Start the workers, or mend their discovery. Readings wait in Kafka for as long as it retains them.

      - alert: StlfWorkerDown
        expr: up{job=~"stlf.*"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          action: Read the error on Prometheus's page of targets, then the process's log. Others take over from a worker.

      - record: job:stlf_targets:count
        expr: count by (job) (up{job=~"stlf.*"})

      - record: job:stlf_targets:usual
        # The most that lasted a quarter of an hour, which the extra worker of a rollout does not.
        expr: max_over_time(min_over_time(job:stlf_targets:count[15m])[6h:1m])

      - record: job:stlf_targets:missing
        expr: job:stlf_targets:usual - (job:stlf_targets:count or 0 * job:stlf_targets:usual)

      - alert: StlfWorkerMissing
        # Docker drops a dead container from its DNS, so the target vanishes and is never down for long.
        # One that keeps restarting comes back for moments, which the two minutes bridge.
        expr: max_over_time(job:stlf_targets:missing[2m]) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Workers fewer than in the last six hours: {{ $value }}."
          action: Find the one that has stopped, and read its log. If you scaled down, silence this for six hours.

      - alert: StlfWorkerStalled
        expr: stlf_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has work and makes no progress."
          action: Its /healthz says what is stuck. Restart it; nothing is lost.

      - alert: StlfWorkerNotReading
        # Over a minute, so that a worker that is ready for a moment between two failures does not reset it.
        expr: avg_over_time(stlf_ready[1m]) < 0.75
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not reading what it should."
          action: Its /readyz and its log name the cause. A restart helps only if its /healthz fails too.

      - alert: StlfServerUnreachable
        # By job, so that it lasts when a worker is replaced.
        expr: min by (job, server) (min_over_time(stlf_server_up[1m])) == 0
        for: 5m
        # Longer than the five minutes for which Kubernetes holds back a worker that keeps restarting.
        keep_firing_for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Workers cannot use {{ $labels.server }}."
          action: A worker's /readyz gives the error. Check the server, its memory and the credentials; workers resume alone.

      - alert: StlfLagGrowing
        # Meters report in bursts, so only the troughs tell whether the workers keep up.
        expr: >-
          min_over_time(job:stlf_lag_messages:sum[15m]) > 1000
          and min_over_time(job:stlf_lag_messages:sum[15m]) >= min_over_time(job:stlf_lag_messages:sum[15m] offset 15m)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The backlog is not shrinking, and has stayed above {{ $value | humanize }} messages."
          action: Add workers, up to one a partition. If training jobs are pending, raise --trainers.

      - alert: StlfDeadLetters
        expr: sum by (job, reason) (increase(stlf_dead_letters_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Messages were refused in the last hour as {{ $labels.reason }}."
          action: Look at them with stlf dead-letters, mend the producer, and send them again.

      - alert: StlfMessagesExpired
        expr: sum by (job) (increase(stlf_expired_messages_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Kafka deleted messages before a worker had read them.
          action: The meters treat them as a gap. Raise the topic's retention, and send the readings again if you have them.

      - alert: StlfSettingsRejected
        expr: max by (job) (stlf_settings_rejected) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: An edited file cannot be used, so the last sound one is still in force.
          action: The log names the file and its row. Mend it before anything restarts, since a start would fail on it.

      - alert: StlfSettingsNeedRestart
        expr: max by (job) (stlf_settings_need_restart) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A changed setting is not in force, because it needs a restart.
          action: The log names it. Restart the processes one by one, or undo the change.

      - alert: StlfSettingsDiffer
        expr: max by (job) (stlf_settings_differ) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Workers of one group have different settings or lists.
          action: Compare their flags, variables and files. Until they agree, a forecast depends on who has the meter.

      - alert: StlfTwoGroups
        expr: sum by (job) (stlf_yielded_meters) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: This group leaves its meters to another that publishes them.
          action: Stop one of the groups, or give the newer one its own --namespace.

      - alert: StlfMetersInDoubt
        expr: sum by (job) (stlf_meters{status=~"doubt|sparse"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Some meters disagree with their feeds, or are read too seldom to be forecast.
          action: The log and /api/v1/meters give each one's reason. Mend the feed, or declare the change as a known effect.

      - alert: StlfStateLost
        # A worker that starts on an empty Redis may count the loss before it is first scraped.
        expr: max by (job) (time() - stlf_state_lost_timestamp_seconds) < 3600
        labels: {severity: critical}
        annotations:
          summary: Redis has lost saved state, which the workers are rebuilding from Kafka.
          action: Find out why. History that Kafka lacks is gone until you import a backup with --replace, or warm again.

      - alert: StlfStateUnreadable
        expr: sum by (job) (stlf_meters{status="unreadable"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Meters whose stored state cannot be read: {{ $value }}."
          action: The workers' logs name them. Undo a downgrade, or use stlf meter import, warm or forget.

      - alert: StlfTrainingFailing
        # A rejected model is no failure: the one in service was better.
        expr: >-
          sum by (job, model) (increase(stlf_trainings_total{outcome="failed"}[1d]))
          / sum by (job, model) (increase(stlf_trainings_total[1d])) > 0.25
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the last day's trainings of {{ $labels.model }} failed."
          action: The old models keep serving. Read the workers' logs; check their memory and --training-timeout.

  - name: stlf-forecasts
    rules:
      # A worker reports its median meter. These are the means of those, weighted by each worker's meters.
      - record: job_lead:stlf_blend_wape:ratio
        expr: >-
          sum by (job, lead) (stlf_fleet_wape_ratio{model="blend"} * stlf_fleet_scored_meters)
          / sum by (job, lead) (stlf_fleet_scored_meters and stlf_fleet_wape_ratio{model="blend"})

      - record: job_lead:stlf_blend_coverage:ratio
        expr: >-
          sum by (job, lead) (stlf_fleet_coverage_ratio{model="blend"} * stlf_fleet_scored_meters)
          / sum by (job, lead) (stlf_fleet_scored_meters and stlf_fleet_coverage_ratio{model="blend"})

      - record: job:stlf_silent_meters:ratio
        # Each meter has its own --silent-after, so a feed that comes once a night is not silent by day.
        expr: sum by (job) (stlf_silent_meters) / sum by (job) (stlf_meters{status!="unreadable"})

      - alert: StlfFeedSilent
        # Nearly all, since a replay or a test meter may still be running.
        expr: job:stlf_silent_meters:ratio >= 0.9
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the meters are silent, so the forecasts are stale."
          action: Check the producers, and whether their messages have become duplicates or dead letters.

      - alert: StlfMetersSilent
        expr: job:stlf_silent_meters:ratio > 0.05 and job:stlf_silent_meters:ratio < 0.9
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the meters are silent."
          action: The page lists them. Check their telemetry, and drop retired ones with stlf meter forget --older-than.

      - alert: StlfPortfolioIncomplete
        expr: min by (job) (stlf_least_portfolio_share_ratio) < 0.5
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "Only {{ $value | humanizePercentage }} of a portfolio's newest total was really read."
          action: The page names it. Check its members' telemetry, and whether the list still has customers who have left.

      - alert: StlfSiteWithoutWeather
        expr: max by (job) (stlf_sites_without_weather) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Sites that meters use, and that have never had weather: {{ $value }}."
          action: Start stlf weather with the workers' meter list, and check that the sites' names are spelled alike.

      - alert: StlfWeatherStale
        # As the workers see it, so that it holds for any provider. Some issue a forecast only twice a day.
        expr: max by (job) (stlf_site_weather_age_seconds) > 13 * 3600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A site's newest weather is {{ $value | humanizeDuration }} old."
          action: Check stlf weather, or whatever sends the sites' messages. Meters go on with the old forecast.

      - alert: StlfWeatherNotSent
        expr: stlf_weather_unsent_seconds > 2 * stlf_weather_poll_seconds
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has missed two polls of a site's weather."
          action: Its /readyz names the cause. The hours that were missed are fetched afterwards.

      - alert: StlfLimitAtRisk
        expr: sum by (job) (stlf_meters_at_risk) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Meters that will more likely than not cross a limit within 24 hours: {{ $value }}."
          action: /api/v1/meters?sort=risk names them, and so does the page. Each forecast's p_over and p_under say when.

      - alert: StlfLimitCrossed
        expr: sum by (job, direction) (stlf_meters_beyond_limit) > 0
        labels: {severity: warning}
        annotations:
          summary: "Meters whose last load was {{ $labels.direction }} their limit: {{ $value }}."
          action: The page lists them first, with each load and limit.

      - alert: StlfLimitAhead
        # Beyond the day that StlfLimitAtRisk covers.
        expr: sum by (job) (stlf_meters_crossing_limit) - sum by (job) (stlf_meters_at_risk) > 0
        for: 1h
        labels: {severity: info}
        annotations:
          summary: "Meters that will more likely than not cross a limit later this week: {{ $value }}."
          action: The page and stlf_first_crossing_timestamp_seconds say which, when and in which direction.

      - alert: StlfMetersFallingBack
        expr: sum by (job) (stlf_meters{status="fallback"}) / sum by (job) (stlf_meters) > 0.1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the meters are served a fallback forecast."
          action: Open some on the live page. They read as dead, or their models were dropped and await training.

      - alert: StlfAccuracyWorsening
        # The errors already span five weeks, so a fifth more within one week is a large change.
        expr: job_lead:stlf_blend_wape:ratio / avg_over_time(job_lead:stlf_blend_wape:ratio[1d] offset 7d) - 1 > 0.2
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The error {{ $labels.lead }} ahead is {{ $value | humanizePercentage }} higher than a week ago."
          action: If the naive model's rose as well, the load itself changed. If not, check the weather feed, zones and holidays.

      - alert: StlfCalibrationLost
        expr: >-
          abs(job_lead:stlf_blend_coverage:ratio - on (job) group_left () avg by (job) (stlf_target_coverage_ratio)) > 0.1
          and on (job) sum by (job) (stlf_meters{status="ok"}) / sum by (job) (stlf_meters) > 0.5
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "The band {{ $labels.lead }} ahead misses its aim by {{ $value | humanizePercentage }} of the loads."
          action: Do not size reserves on it for now. It adapts by itself; look for stuck meters or a change in the load.
