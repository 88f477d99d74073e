# Prometheus alert rules. They expect one target for each node, in a job called spinetail.
groups:
  - name: spinetail
    rules:
      - alert: SpinetailNodeDown
        expr: up{job="spinetail"} == 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer"
          description: Check the service and its log, and that allow_from admits Prometheus.

      - alert: SpinetailNodeRestarting
        expr: changes(process_start_time_seconds{job="spinetail"}[30m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps restarting"
          description: Read its log. A disk that fails under a mapped index ends the process.

      - alert: SpinetailDeviceOutOfService
        expr: spinetail_device_state{state=~"unmounted|failed|stalled"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is {{ $labels.state }}"
          description: "`spinetail status` gives the cause. Replace the disk, or take it out of the rings."

      - alert: SpinetailDeviceLeftReleased
        expr: spinetail_device_state{state="released"} == 1
        for: 4h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} is still released"
          description: Replace the disk, or run `spinetail resume`.

      - alert: SpinetailDeviceFenced
        expr: spinetail_device_state{state="fenced"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} was away for longer than reclaim_age"
          description: It repairs nothing, and may serve deleted objects. Format it, or run `spinetail unfence`.

      - alert: SpinetailDeviceDamaged
        expr: spinetail_device_state{state="damaged"} == 1
        labels: {severity: critical}
        annotations:
          summary: "A job has stopped on {{ $labels.device }} of {{ $labels.instance }}, since most of what it read was damaged"
          description: "`spinetail status` names the job. Check the disk and the hash salt, then run `spinetail resume`."

      - alert: SpinetailDeviceFull
        expr: spinetail_device_state{state="full"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} refuses writes"
          description: It is down to its fallocate_reserve. Lower its weight, or add devices.

      - alert: SpinetailDeviceFilling
        expr: spinetail_device_free_bytes / spinetail_device_size_bytes < 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} has {{ $value | humanizePercentage }} free"
          description: Add devices now, while a rebalance still has room to work in.

      - alert: SpinetailDeviceOverloaded
        expr: spinetail_device_queued_calls > 256 or spinetail_device_queued_rows > 32768
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Work queues up for {{ $labels.device }} on {{ $labels.instance }}"
          description: Compare it with its neighbours. A disk that is slow alone is often failing.

      - alert: SpinetailServerErrors
        expr: |
          sum by (instance, server) (rate(spinetail_requests_total{status="5xx"}[5m]))
            / sum by (instance, server) (rate(spinetail_requests_total[5m])) > 0.02
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.server }} server on {{ $labels.instance }} fails {{ $value | humanizePercentage }} of its requests"
          description: Split the errors by device, and read the log.

      - alert: SpinetailSlowReads
        expr: |
          histogram_quantile(0.99, sum by (instance, device, le) (
            rate(spinetail_request_duration_seconds_bucket{server="object", method=~"GET|HEAD"}[10m])
          )) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Reads from {{ $labels.device }} on {{ $labels.instance }} take up to {{ $value | humanizeDuration }} to start"
          description: Check the disk, and the rates of the scrub and of replication.

      - alert: SpinetailQuarantines
        expr: delta(spinetail_quarantined[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.device }} on {{ $labels.instance }} has quarantined {{ $labels.kind }}"
          description: Replication refills them. Check the disk's health if it happens again.

      - alert: SpinetailUpdatesPending
        expr: min_over_time(spinetail_pending_updates[1h]) > 1000
        labels: {severity: warning}
        annotations:
          summary: "Container updates wait on {{ $labels.device }} of {{ $labels.instance }}"
          description: Listings are behind. Check the container servers, then the updater's objects_per_second.

      - alert: SpinetailExpiryLag
        expr: spinetail_expiry_lag_seconds > 600
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Expired objects on {{ $labels.device }} of {{ $labels.instance }} have waited {{ $value | humanizeDuration }}"
          description: Clients no longer see them, but their space is still taken.

      - alert: SpinetailRepairLag
        expr: spinetail_repair_lag_seconds > 24 * 3600
        labels: {severity: critical}
        annotations:
          summary: "The {{ $labels.chore }} on {{ $labels.instance }} has had no clean pass for {{ $value | humanizeDuration }}"
          description: A peer or a device is out of reach. Mend that before reclaim_age passes, or deleted data can return.

      - alert: SpinetailSyncLag
        expr: spinetail_sync_lag_seconds > 900
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is {{ $value | humanizeDuration }} behind zone {{ $labels.peer }}"
          description: Check that the peer's servers can be reached, and that its rings are current here.

      - alert: SpinetailCompactionBehind
        expr: |
          spinetail_packed_dead_bytes > 1e9
            and spinetail_packed_dead_bytes > spinetail_packed_live_bytes
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: "Over half of policy {{ $labels.policy }} on {{ $labels.device }} of {{ $labels.instance }} is dead space"
          description: Raise compaction_bytes_per_second, unless the log shows that compaction fails.

      - alert: SpinetailChoreFailing
        expr: |
          increase(spinetail_chore_failed_passes_total[1h]) > 1
            and time() - spinetail_chore_last_success_timestamp_seconds > 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.chore }} on {{ $labels.instance }} keeps failing"
          description: The log lines that name this chore say why.

      - alert: SpinetailMemoryShort
        expr: increase(spinetail_memory_refusals_total[15m]) + increase(spinetail_memory_evictions_total[15m]) > 0
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing requests for lack of memory"
          description: Look for clients that stall, or raise memory_budget and the limit that it follows.

      - alert: SpinetailLogLinesDropped
        expr: increase(spinetail_log_lines_dropped_total[15m]) > 0
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.instance }} logs faster than its log is read"
          description: Set log_requests = false, or speed up the reader.
