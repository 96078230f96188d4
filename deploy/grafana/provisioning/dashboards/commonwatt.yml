apiVersion: 1
providers:
  - name: Commonwatt
    folder: Commonwatt
    type: file
    options:
      path: /etc/grafana/dashboards
