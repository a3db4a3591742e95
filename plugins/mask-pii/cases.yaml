cases:
  - name: masks an address, and leaves the rest
    context: {C2.input: {note: "écrire à ops@example.com", n: 1}}
    expect:
      decisions: [{code: PII_MASKED, reason: 1 email}]
      delta: {C2.input.note: "écrire à [email]"}
  - name: masks only the kinds in its config
    config: {kinds: [ssn]}
    context: {C2.input: {note: ops@example.com}}
    expect:
      decisions: [PII_NONE]
      delta: {}
  - name: refuses an unknown kind
    config: {kinds: [name]}
    expect:
      error: {code: E_LAYER_FAILED, message: kinds}
