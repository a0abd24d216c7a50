groups:
  - name: gpb-station
    rules:
      - alert: GpbStationDown
        expr: up{job="gpb-ground"} == 0
        for: 15s
        labels: { severity: critical }
        annotations:
          summary: "The ground station at {{ $labels.instance }} does not answer"

      - alert: GpbPacketsMissing
        expr: gpb_packets_missing > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} packets of {{ $labels.craft }} were made and have not been stored"

      - alert: GpbFitsLag
        # Five orbits wait to be fitted. A pass can bring any number at once, which is no fault while the fits gain on
        # the mission clock. The wait outlasts the range, which at the start of a pass holds their idle time.
        expr: >
          gpb_fit_backlog_seconds > 5 * 5850
          unless delta(gpb_fitted_until_seconds[2m]) > delta(gpb_mission_time_seconds[2m])
        for: 3m
        labels: { severity: warning }
        annotations:
          summary: "The fits of {{ $labels.craft }} are {{ $value | humanizeDuration }} behind its packets, and are not catching up"

      - alert: GpbNewAnomaly
        expr: increase(gpb_anomalies_total[5m]) > 0
        labels: { severity: info }
        annotations:
          summary: "A step was found on {{ $labels.craft }} gyroscope {{ $labels.gyro }}"

  - name: gpb-alarms
    rules:
      - alert: GpbStaleData
        expr: gpb_alarm_active{alarm="stale_data"} == 1
        labels: { severity: critical }
        annotations:
          summary: "The data of {{ $labels.craft }} are stale, with the cause {{ $labels.cause }}"

      - alert: GpbArchive
        expr: gpb_alarm_active{alarm="archive"} == 1
        labels: { severity: critical }
        annotations:
          summary: "The archive of {{ $labels.craft }} cannot be written, or has gone"

      - alert: GpbClash
        expr: gpb_alarm_active{alarm="clash"} == 1
        labels: { severity: warning }
        annotations:
          summary: "A second spacecraft has used the name {{ $labels.craft }}"

      - alert: GpbClipping
        expr: gpb_alarm_active{alarm="clipping"} == 1
        labels: { severity: warning }
        annotations:
          summary: "The converter of {{ $labels.craft }} gyroscope {{ $labels.gyro }} is clipping"

      - alert: GpbCalibration
        expr: gpb_alarm_active{alarm="calibration"} == 1
        labels: { severity: warning }
        annotations:
          summary: "The 110 Hz tone of {{ $labels.craft }} gyroscope {{ $labels.gyro }} is more than 5% off"

      - alert: GpbPhaseJump
        expr: gpb_alarm_active{alarm="phase_jump"} == 1
        labels: { severity: warning }
        annotations:
          summary: "The phase of {{ $labels.craft }} gyroscope {{ $labels.gyro }} jumps between frames"

      - alert: GpbLostLock
        expr: gpb_alarm_active{alarm="lost_lock"} == 1
        labels: { severity: warning }
        annotations:
          summary: "A fit of {{ $labels.craft }} gyroscope {{ $labels.gyro }} has lost lock"

  # An example of a limit of your own.
  - name: gpb-limits
    rules:
      - alert: GpbSpinSigmaHigh
        expr: gpb_spin_frequency_sigma_hertz > 30e-9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The spin of {{ $labels.craft }} gyroscope {{ $labels.gyro }} is known no better than 30 nHz"
