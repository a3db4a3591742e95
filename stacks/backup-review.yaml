# The example workspace's own stack: the default layers, and two Wasm layers after the gate.
stack_id: backup-review
version: "1"
mode: pipeline
layers:
  - {id: L0.ingress.normalize, ref: "builtin:l0.normalize"}
  - {id: L1.identity.scope, ref: "builtin:l1.identity"}
  - {id: L2.route.smart, ref: "builtin:l2.router"}
  - {id: L3.policy.gate, ref: "builtin:l3.policy"}
  # Masks personal data in the task. It has no profile, so it can call no tool.
  - {id: mask-pii, ref: "wasm:plugins/mask-pii.wasm", reads: [C2.input], writes: [C2.input]}
  # Calls backup.nodes, which its profile lists, and backup.log, which it does not.
  - {id: enrich, ref: "wasm:plugins/enricher.wasm", profile: enricher, writes: [C3], on_error: skip}
  - {id: L4.plan.decompose, ref: "builtin:l4.plan"}
  - {id: L5.context.retrieve, ref: "builtin:l5.context"}
  - {id: L6.shape.rewrite, ref: "builtin:l6.shape"}
  - {id: L7.delegate.execute, ref: "builtin:l7.delegate"}
  - {id: L8.verify.check, ref: "builtin:l8.verify"}
  - {id: L9.assemble.respond, ref: "builtin:l9.respond"}
  - {id: L10.audit.writeback, ref: "builtin:l10.audit"}
defaults: {timeout_ms: 60000, max_parallel_actions: 8, max_retries: 1}
bypass_policy:
  allowed_roles: [admin]
  never_bypass: [L1.identity.scope, L3.policy.gate, mask-pii]
