tool: health.check
grants: {hosts: [status.example.com], secrets: [HEALTH_TOKEN]}
config: {url: $SERVER}
secrets: {HEALTH_TOKEN: test-token}
fetch:
  - {path: /health/db, body: {state: up, uptime_s: 86400}}
  - {path: /health/queue, status: 503}
  - {path: /health/legacy, body: "<html>"}
cases:
  - name: a service that is up
    args: {service: db}
    expect:
      result: {healthy: true, status: 200, report: {state: up, uptime_s: 86400}}
      requests: [{method: GET, path: /health/db, headers: {X-Token: test-token}}]
  - name: a service that is down
    args: {service: queue}
    expect:
      result: {healthy: false, status: 503}
      log: queue answered 503
  - name: a report that is not JSON
    args: {service: legacy}
    expect:
      error: {code: E4002, message: not JSON}
  - name: a name that is not a service's
    args: {service: ".."}
    expect:
      error: E4003
      requests: []
