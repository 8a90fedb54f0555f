upstreams:
  - name: eth0
    static-group:
      - group-addr: ff1e::1
forwarding:
  mode: "off"
