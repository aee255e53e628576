# Alert rules for the console's /metrics. See docs/how-to/prometheus.md.
groups:
  - name: ska-elements
    rules:
      - alert: SkaConsoleDown
        expr: up{job="ska-elements"} == 0 or absent(up{job="ska-elements"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The console cannot be scraped, so nothing is known of its element."

      - alert: SkaConsoleNotCurrent
        expr: ska_console_current == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The console is behind, has lost the Tango database, or has too many devices."

      - alert: SkaDeviceDown
        expr: ska_device_up == 0 and ska_device_well == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} does not answer."

      - alert: SkaDeviceFailed
        expr: >-
          ska_device_health{health="FAILED"} == 1
          unless on (instance, device) ska_device_mode{value="MAINTENANCE"}
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has FAILED. Read its healthInfo."

      - alert: SkaDeviceUnwell
        expr: >-
          (ska_device_well == 0 and ska_device_up == 1)
          unless on (instance, device) ska_device_mode{value="MAINTENANCE"}
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} is not well. Read its healthInfo."

      - alert: SkaAlarmsNotUpdated
        expr: ska_alarm_handler_current == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The alarms of {{ $labels.device }} are not being updated."

      - alert: SkaAlarmUnacknowledged
        expr: ska_alarms{state="ALARM", priority=~"highest|high|fault"} > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Nobody has acknowledged an urgent alarm of {{ $labels.device }}."

      - alert: SkaAlarmsBlind
        expr: ska_blind_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has alarms whose inputs cannot be read."

      - alert: SkaRulesNotLoaded
        expr: ska_alarm_rule_errors > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} has rules with mistakes. Read its ruleErrors."

      - alert: SkaNotificationsFail
        expr: ska_failing_notification_routes > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} cannot notify someone. Read its notificationRoutes."

      - alert: SkaInputLag
        expr: ska_input_lag_seconds > 5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} is behind the devices that it watches."

      - alert: SkaSpoolFilling
        expr: ska_archive_spool_used_ratio > 0.5
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The spool of {{ $labels.device }} is over half full. Look at its database."

      - alert: SkaDiskFilling
        expr: ska_archive_disk_used_ratio > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.device }} is over 90% full."

      - alert: SkaHistoryLost
        expr: >-
          increase(ska_archive_lost_events_total[15m]) > 0
          or increase(ska_alarm_dropped_journal_entries_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} has lost events or journal entries."

      - alert: SkaEventsDropped
        expr: increase(ska_dropped_events_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "A queue of {{ $labels.device }} has overflowed."
