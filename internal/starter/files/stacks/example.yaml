# Run a task on this stack with --stack example, or name it in a route.
stack_id: example
version: "1"
mode: pipeline
layers:
  - {id: L0.ingress.normalize, ref: "builtin:l0.normalize"}
  - {id: L1.identity.scope, ref: "builtin:l1.identity"}
  - {id: L2.route.smart, ref: "builtin:l2.router"}
  - {id: L3.policy.gate, ref: "builtin:l3.policy"}
  # After `lamina plugin new review --layer` and `lamina plugin build`:
  # - {id: review, ref: "wasm:plugins/review.wasm"}
  - {id: L4.plan.decompose, ref: "builtin:l4.plan"}
  - {id: L5.context.retrieve, ref: "builtin:l5.context"}
  - {id: L6.shape.rewrite, ref: "builtin:l6.shape"}
  - {id: L7.delegate.execute, ref: "builtin:l7.delegate"}
  - {id: L8.verify.check, ref: "builtin:l8.verify"}
  - {id: L9.assemble.respond, ref: "builtin:l9.respond"}
  - {id: L10.audit.writeback, ref: "builtin:l10.audit"}
defaults:
  max_parallel_actions: 8
  timeout_ms: 60000
