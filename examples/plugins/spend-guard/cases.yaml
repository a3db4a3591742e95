config: {limit_cents: 5000}
mocks:
  - {tool: shop.quote, args: {order: {sku: cable}}, result: {cents: 5000}}
  - {tool: shop.quote, args: {order: {sku: server}}, result: {cents: 9007199254740993}}
  - {tool: shop.quote, error: {code: E2003, message: the budget is spent}}
cases:
  - name: lets an order at the limit through
    context: {C2.input.order: {sku: cable}}
    expect: {decisions: [WITHIN_LIMIT], delta: {C3.price_cents: 5000}, control: {}}
  - name: holds a large order
    context: {C2.input.order: {sku: server}}
    expect: {decisions: [OVER_LIMIT], delta: {C3.price_cents: 9007199254740993}, control: {require_hitl: true}}
  - name: holds an order when the quote is refused
    context: {C2.input.order: {sku: other}}
    expect: {decisions: [{code: PRICE_UNKNOWN, reason: budget}], control: {require_hitl: true}}
  - name: asks nothing without an order
    expect: {calls: [], delta: {}}
  - name: needs a limit
    config: {}
    expect: {error: {message: limit_cents}}
