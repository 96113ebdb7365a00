global:
  scrape_interval: 10s
  evaluation_interval: 10s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: ebitflow
    scheme: https
    static_configs:
      - targets: ["controller:7412"]
    tls_config:
      server_name: controller.ebitflow
      ca_file: certs/monitor/ca.pem
      cert_file: certs/monitor/cert.pem
      key_file: certs/monitor/key.pem
