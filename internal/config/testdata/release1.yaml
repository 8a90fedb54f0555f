# A file as the first release read it. Later releases must give it the same
# meaning, so do not edit it: add another.
defaults:
  version: 2
  robustness-variable: 3
  query-interval: 1m
  query-max-response-time: 5s
  startup-query-interval: 2s
  startup-query-count: 4
  last-member-query-interval: 500ms
  last-member-query-count: 5
  listening-interval: rfc9777
  max-groups: 1000
  max-group-sources: 100
interfaces:
  - name: lan*
    fast-leave: true
    max-listeners: 2000
    max-packet-rate: 300
    router-discovery: true
    router-discovery-interval: 30s
    scope-boundary: site
    ssm-range: [ff3e::/32]
    ssm-map:
      - groups: [ff3e::8000:0/112]
        sources: [2001:db8::b, 2001:db8::a]
    allow:
      - groups: [ff1e::/16]
      - {groups: [ff3e::/32], sources: [2001:db8::/48]}
    deny:
      - groups: [ff1e::bad]
  - name: lan1
    ignore-v1: true
    static-group:
      - {group-addr: ff1e::1, source-addr: "*"}
      - {group-addr: ff3e::8000:1, source-addr: 2001:db8::a}
  - name: ppp0
    passive: true
    explicit-tracking: true
    immediate-leave: true
    require-router-alert: false
    forward-as-non-querier: true
upstreams:
  - name: wan0
    groups: [ff3e::/32]
    sources: [2001:db8::/48]
    version: 1
    unsolicited-report-interval: 3s
    always-send-done: true
forwarding:
  mode: off
  table: 7
  max-routes: 500
  route-idle-timeout: 90s
  graceful-restart: true
  hold-time: 30s
api:
  socket: /run/mld.sock
  socket-group: mld
  listen: "[::1]:9000"
  tls-cert: /etc/mld/cert.pem
  tls-key: /etc/mld/key.pem
  tls-client-ca: /etc/mld/ca.pem
  insecure-plaintext: false
  tcp-write: true
  max-subscribers: 16
metrics:
  listen: "[::1]:9001"
log:
  level: debug
  format: json
