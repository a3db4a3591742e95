mocks:
  - {tool: backup.nodes, args: {cluster: edge.lan}, result: {nodes: [gw01, gw02]}}
cases:
  - name: adds the nodes and their logs
    context: {C2.input.cluster: edge.lan}
    mocks:
      - {tool: backup.log, args: {node: gw01}, result: {lines: [ok]}}
      - {tool: backup.log, result: {lines: []}}
    expect:
      delta: {C3: {nodes: [gw01, gw02], logs: {gw01: [ok], gw02: []}}}
      calls: [backup.nodes, {tool: backup.log, args: {node: gw01}}, {tool: backup.log, args: {node: gw02}}]
  - name: goes on after a refusal
    context: {C2.input.cluster: edge.lan}
    mocks:
      - {tool: backup.log, error: {code: E5001, message: not in the chain}}
    expect:
      decisions: [ENRICHED, {code: TOOL_REFUSED, reason: "backup.log: E5001 not in the chain"}]
      context: {C3.nodes: [gw01, gw02], C3.logs: null}
  - name: fails when a tool does
    context: {C2.input.cluster: edge.lan}
    mocks:
      - {tool: backup.nodes, error: E4002}
    expect:
      error: E4002
  - name: calls nothing without a cluster
    expect:
      decisions: [NOTHING_TO_ENRICH]
      calls: []
