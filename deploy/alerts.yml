groups:
  - name: ebitflow
    rules:
      - alert: ControllerDown
        expr: up{job="ebitflow"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The controller is down. Agents run their last schedules."}
      - alert: GuaranteeBroken
        expr: ebitflow_request_guarantee_broken == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "Request {{ $labels.request }} gets less than its guarantee."}
      - alert: BrokerLost
        expr: ebitflow_broker_connected == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "No telemetry arrives, so plans rest on old estimates."}
      - alert: AgentUnusable
        expr: ebitflow_agent_state{state=~"down|suspended"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} is {{ $labels.state }}."}
      - alert: LinkDown
        expr: ebitflow_link_down == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Link {{ $labels.link }} gives no usable pairs."}
      - alert: DeliveryBehindPlan
        expr: >-
          rate(ebitflow_request_delivered_pairs_total[5m])
          < 0.8 * avg_over_time(ebitflow_request_planned_rate_hz[5m])
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Request {{ $labels.request }} gets under 80 % of its planned pairs."}
      - alert: PromiseRefuted
        expr: ebitflow_request_promise_refuted == 1
        for: 30s
        labels: {severity: warning}
        annotations: {summary: "Probes contradict the fidelity planned for {{ $labels.request }}."}
      - alert: NodeNoisy
        expr: ebitflow_node_excess_noise > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Node {{ $labels.node }} is noisier than the topology says."}
      - alert: DeviceFailing
        expr: ebitflow_node_device_failing == 1
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Calls to the device of {{ $labels.node }} keep failing."}
      - alert: DeviceCallsFail
        expr: increase(ebitflow_node_failed_calls_total[10m]) > 100
        labels: {severity: warning}
        annotations: {summary: "Over 100 calls to the device of {{ $labels.node }} failed."}
      - alert: ClockJumped
        expr: increase(ebitflow_node_clock_steps_total[10m]) > 0
        labels: {severity: warning}
        annotations: {summary: "The clock of {{ $labels.node }} has jumped."}
      - alert: ClockSkewed
        expr: abs(ebitflow_node_clock_skew_seconds) > 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The clock of {{ $labels.node }} is off against the others."}
      - alert: SolvesOverrun
        expr: increase(ebitflow_solve_overruns_total[10m]) > 3
        labels: {severity: warning}
        annotations: {summary: "The inner loop does not keep up."}
      - alert: CertificateEndsSoon
        expr: ebitflow_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: warning}
        annotations: {summary: "The certificate of {{ $labels.identity }} ends within 30 days."}
      - alert: KeyServiceDown
        expr: up{job="ebitflow-keys"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The key service of {{ $labels.node }} is down."}
      - alert: KeyPeerLost
        expr: ebitflow_keys_peer_up == 0
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The key service cannot reach the one of {{ $labels.peer }}."}
      - alert: OutOfKeys
        expr: ebitflow_keys_stock_bits == 0
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "No keys are in stock with {{ $labels.peer }}."}
      - alert: KeyBlocksDiscarded
        expr: increase(ebitflow_keys_blocks_total{result="discarded"}[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "Blocks of pairs shared with {{ $labels.peer }} give no key."}
