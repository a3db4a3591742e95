package gateway

import (
	"math"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
)

// resource is something that a chain budgets. Every spend is debited from the
// spender and all its ancestors at once, so siblings share what their parent has.
type resource int

const (
	cents resource = iota
	calls
	fuel
	egress
	resources
)

var resourceKeys = [resources]string{"budget_cents", "max_tool_calls", "max_fuel", "max_egress_bytes"}

type amounts [resources]int64

func allowance(a *config.Authority) amounts {
	left := amounts{cents: a.BudgetCents}
	for r, limit := range [resources]*int64{calls: a.MaxToolCalls, fuel: a.MaxFuel, egress: a.MaxEgressBytes} {
		if limit != nil {
			left[r] = *limit
		} else if resource(r) != cents {
			left[r] = math.MaxInt64
		}
	}
	return left
}

// tightest returns the link with the least of r left, the earliest if several. The caller holds the run's lock.
func (l *link) tightest(r resource) *link {
	least := l
	for at := l.parent; at != nil; at = at.parent {
		if at.left[r] <= least.left[r] {
			least = at
		}
	}
	return least
}

func (l *link) remaining(r resource) int64 { return l.tightest(r).left[r] }

// debit takes n from l and its ancestors, or returns -n to them. The caller holds the run's lock.
func (r *Run) debit(l *link, what resource, n int64) {
	for at := l; at != nil; at = at.parent {
		at.left[what] -= n
	}
	*[resources]*int64{&r.spend.Cents, &r.spend.ToolCalls, &r.spend.Fuel, &r.spend.EgressBytes}[what] += n
}

func exhausted(l *link, r resource, remainingCents int64, format string, args ...any) *failure.Failure {
	f := failure.New(failure.Budget, format, args...).By(l.rule(), "raise %s.%s", l.key, resourceKeys[r])
	f.ADCS = budgetError(remainingCents)
	return f
}

func budgetError(remainingCents int64) *failure.ADCS {
	return &failure.ADCS{Error: "BUDGET", Code: -32002, RemainingBudgetCents: &remainingCents}
}

// reserve takes a call's price before it starts, so that parallel calls cannot overspend.
func (c *Caller) reserve(t *Tool) *failure.Failure {
	r, cost := c.run, t.Entry.CostCents
	ceiling, capped := c.view.Context.Ceiling("budget_cents")
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped != nil {
		return stoppedBy(r.stopped)
	}
	payer := c.link.tightest(cents)
	left := payer.left[cents]
	if left < cost {
		return exhausted(payer, cents, left, "tool %q costs %d¢, and %s has %d¢ left", t.Name, cost, payer, left)
	}
	if room := max(0, ceiling-r.spend.Cents); capped && room < cost {
		f := failure.New(failure.Budget, "tool %q costs %d¢, and a layer lowered the run's budget to leave %d¢", t.Name, cost, room).
			By("C5.budget_cents", "change the layer that sets C5.budget_cents")
		f.ADCS = budgetError(room)
		return f
	}
	if l := c.link.tightest(calls); l.left[calls] < 1 {
		return exhausted(l, calls, left, "%s has made all %d of its tool calls", l, *l.asked.MaxToolCalls)
	}
	r.debit(c.link, cents, cost)
	r.debit(c.link, calls, 1)
	return nil
}

// refund settles a reservation whose tool never started. One that started keeps its price, even if it failed.
func (c *Caller) refund(t *Tool) {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	c.run.debit(c.link, cents, -t.Entry.CostCents)
	c.run.debit(c.link, calls, -1)
}

// DrawFuel reserves from need to want fuel for the caller's guest, as far as the
// chain has it. Beyond need it takes only a share, so that calls beside and below it are not starved.
func (c *Caller) DrawFuel(need, want int64) int64 {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	left := c.link.remaining(fuel)
	n := min(need+left/64, want, left)
	c.run.debit(c.link, fuel, n)
	c.fuel += n
	return n
}

// ReturnFuel gives back fuel that was drawn and not used.
func (c *Caller) ReturnFuel(n int64) {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	c.run.debit(c.link, fuel, -n)
	c.fuel -= n
}

// NoteMemory records how large the memory of the caller's guest grew.
func (c *Caller) NoteMemory(bytes int64) {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	c.memory = bytes
}

// Usage returns what the caller's own guest has used.
func (c *Caller) Usage() (fuel, memoryBytes int64) {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	return c.fuel, c.memory
}

// OutOfFuel describes the budget that DrawFuel found empty.
func (c *Caller) OutOfFuel() *failure.Failure {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	l := c.link.tightest(fuel)
	return exhausted(l, fuel, c.link.remaining(cents), "%s has used all of its fuel", l)
}

// SpendEgress debits n bytes of HTTP traffic, or refuses if the chain has fewer left.
func (c *Caller) SpendEgress(n int64) *failure.Failure {
	c.run.mu.Lock()
	defer c.run.mu.Unlock()
	if l := c.link.tightest(egress); l.left[egress] < n {
		return exhausted(l, egress, c.link.remaining(cents), "%d bytes of HTTP traffic were needed, and %s has %d left", n, l, l.left[egress])
	}
	c.run.debit(c.link, egress, n)
	return nil
}

func (l *link) outOfTime(remainingCents int64) *failure.Failure {
	f := failure.New(failure.Budget, "%s has used its %d ms of wall time", l, *l.asked.MaxWallMS).By(l.rule(), "raise %s.max_wall_ms", l.key)
	f.ADCS = budgetError(remainingCents)
	return f
}
