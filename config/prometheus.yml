# Scrapes one element's console. See docs/how-to/prometheus.md.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - prometheus-rules.yml

scrape_configs:
  - job_name: ska-elements  # The rules know a console by this name.
    static_configs:
      - targets: ["127.0.0.1:8600"]
