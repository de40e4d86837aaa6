# Scrapes one gateway on this machine. The alerts rely on the job's name.
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: rekeyd
    static_configs:
      - targets: ["127.0.0.1:7704"]

  # Agents that run with --metrics, such as "127.0.0.1:7706".
  - job_name: rekey-member
    static_configs:
      - targets: []
