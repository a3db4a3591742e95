# Each tool runs with its entry in lamina.yaml, which grants data/backups.
tool: backup.status
cases:
  - name: a node's latest job decides
    args: {cluster: node.lan, window: 24h}
    expect:
      result_has: {status: PARTIAL_FAILURE, jobs: 7}
  - name: a cluster with no failures
    args: {cluster: edge.lan}
    expect:
      result_has: {status: OK, failed: []}
  - name: an unknown cluster
    args: {cluster: nope}
    expect:
      error: {code: E4003, message: "the clusters are [edge.lan node.lan]"}
  - name: lists the nodes
    tool: backup.nodes
    args: {cluster: edge.lan}
    expect:
      result: {cluster: edge.lan, nodes: [cache01, gw01, gw02]}
