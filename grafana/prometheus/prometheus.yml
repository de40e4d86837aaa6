# Scrapes one gateway on this machine. The alerts rely on the job's name.
global:
  evaluation_interval: 15s

rule_files:
  - alerts.yml

# Each job has its own interval, so that it can be copied. At Prometheus' default of a minute, the
# dashboard's rates would have too few samples.
scrape_configs:
  - job_name: rekeyd
    scrape_interval: 5s
    static_configs:
      - targets: ["127.0.0.1:7704"]

  # Agents that run with --metrics, such as "127.0.0.1:7706".
  - job_name: rekey-member
    scrape_interval: 5s
    static_configs:
      - targets: []
