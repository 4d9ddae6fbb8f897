# Prometheus alert rules for anka-auth-proxy. They assume a scrape job of that name.
groups:
  - name: anka-auth-proxy
    rules:
      - alert: AnkaProxyDown
        expr: up{job="anka-auth-proxy"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The proxy on {{ $labels.instance }} does not answer. Run `sudo anka-auth-proxy doctor` there."

      - alert: AnkaProxyNotReady
        expr: anka_proxy_ready == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot authenticate. `anka-auth-proxy status` gives the reason."

      - alert: AnkaProxyUpstreamDown
        expr: anka_proxy_upstream_ready == 0 and on (instance) anka_proxy_ready == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.upstream }}, and relies on another server."

      - alert: AnkaProxyHandshakesFailing
        expr: sum by (instance, service, outcome) (rate(anka_proxy_handshakes_total{outcome!="ok"}[5m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Handshakes of {{ $labels.instance }} with the {{ $labels.service }} end in {{ $labels.outcome }}."

      - alert: AnkaProxyRequestsFailing
        expr: |
          sum by (instance, listener) (rate(anka_proxy_requests_total{outcome="failed"}[10m]))
            / sum by (instance, listener) (rate(anka_proxy_requests_total[10m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Over 5% of {{ $labels.listener }} requests on {{ $labels.instance }} fail."

      - alert: AnkaProxyServerErrors
        expr: |
          sum by (instance, listener) (rate(anka_proxy_server_errors_total[15m]))
            / sum by (instance, listener) (rate(anka_proxy_requests_total[15m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The server answers over 5% of {{ $labels.listener }} requests from {{ $labels.instance }} with an error. `anka-auth-proxy status` shows what it says."

      - alert: AnkaProxyServerRefuses
        expr: |
          sum by (instance, listener) (rate(anka_proxy_server_refusals_total[15m]))
            / sum by (instance, listener) (rate(anka_proxy_requests_total[15m])) > 0.05
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The server refuses over 5% of {{ $labels.listener }} requests from {{ $labels.instance }}. The key's groups probably lack a permission."

      - alert: AnkaProxyQueueRefused
        expr: rate(anka_proxy_refusals_total{listener="queue",reason="refused"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The proxy on {{ $labels.instance }} keeps refusing calls to the queue. If they are the agent's, the node gets no tasks. `anka-auth-proxy logs` names the account."

      - alert: AnkaProxyOverloaded
        expr: rate(anka_proxy_refusals_total{reason="overloaded"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.listener }} listener on {{ $labels.instance }} is turning clients away. `anka-auth-proxy logs` says which."

      - alert: AnkaProxyKeyCommandFailing
        expr: anka_proxy_key_command_failing == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets no key from its store, so it would miss a rotation and could not restart. `anka-auth-proxy status` gives the reason."

      - alert: AnkaProxyReloadPending
        expr: anka_proxy_reload_pending == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "New settings or credentials on {{ $labels.instance }} do not work; the old ones are still in use."

      - alert: AnkaProxyRestartPending
        expr: anka_proxy_restart_pending == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "A new listen address on {{ $labels.instance }} waits for `anka-auth-proxy restart`."

      - alert: AnkaProxyKeyExpiring
        expr: anka_proxy_key_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The key of {{ $labels.instance }} has less than 14 days left. Put a new one in its store, or run `anka-auth-proxy rotate` there."

      - alert: AnkaProxyCertificateExpiring
        expr: anka_proxy_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: "The {{ $labels.certificate }} certificate between {{ $labels.instance }} and {{ $labels.upstream }} has less than 14 days left."

      - alert: AnkaProxyLogDropping
        expr: rate(anka_proxy_log_dropped_lines_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its log. The disk may be full."
