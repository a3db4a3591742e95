package gateway

import (
	"fmt"
	"strconv"
	"time"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/runtime/adcs"
)

// link is one hop of a chain. Only its budget changes, under its run's lock.
type link struct {
	parent *link
	// depth counts the links up to and including this one.
	depth                  int
	profileID, name, runID string
	// asked is the entry that the link was made from, and key is where that is in lamina.yaml.
	asked *config.Authority
	key   string
	// scopes and tools are effective: already within the parent's.
	scopes, tools []string
	at            time.Time
	// timer is the link, this or an earlier one, whose wall time runs out first.
	timer *link
	left  amounts
}

func newLink(parent *link, a *config.Authority, now time.Time) *link {
	l := &link{parent: parent, depth: 1, asked: a, at: now, left: allowance(a)}
	if parent != nil {
		l.depth, l.timer = parent.depth+1, parent.timer
	}
	if a.MaxWallMS != nil && (l.timer == nil || l.deadline().Before(l.timer.deadline())) {
		l.timer = l
	}
	return l
}

func rootLink(s Start, now time.Time) *link {
	l := newLink(nil, &s.Principal.Authority, now)
	l.profileID, l.name, l.runID, l.key = "stack:"+s.StackID, s.StackID, s.Trace.RunID(), "principals."+s.Principal.ID
	l.scopes, l.tools = append([]string{}, s.Principal.Scopes...), append([]string{}, s.Principal.Tools...)
	return l
}

func (l *link) deadline() time.Time {
	return l.at.Add(time.Duration(*l.asked.MaxWallMS) * time.Millisecond)
}

func (l *link) String() string { return fmt.Sprintf("link %d (%s)", l.depth-1, l.profileID) }

func (l *link) rule() string { return fmt.Sprintf("link[%d]:%s", l.depth-1, l.profileID) }

// admits checks that profile may join the chain below l.
func (r *Run) admits(l *link, profile *config.Profile) *failure.Failure {
	for at := l; at != nil; at = at.parent {
		if at.profileID == profile.ID {
			f := failure.New(failure.Denied, "delegating to profile %q would be a cycle: it is already %s", profile.ID, at).
				By(at.rule(), "use a profile that is not yet in the chain")
			f.ADCS = &failure.ADCS{Error: "CYCLE", Code: -32003}
			return f
		}
	}
	if limit := r.gateway.config.Limits.ChainDepth; l.depth >= limit {
		return failure.New(failure.Denied, "delegating to profile %q would make the chain longer than %d links", profile.ID, limit).
			By("limits.chain_depth", "raise limits.chain_depth")
	}
	return nil
}

// extend adds a link that admits has allowed.
func (r *Run) extend(parent *link, profile *config.Profile) *link {
	l := newLink(parent, &profile.Authority, time.Now())
	l.profileID, l.name, l.key = profile.ID, profile.Name, "profiles."+profile.ID
	// IntersectTools would read a parent that has no tools as unrestricted.
	l.scopes, l.tools = adcs.IntersectScopes(parent.scopes, profile.Scopes), adcs.IntersectScopes(parent.tools, profile.Tools)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.links++
	l.runID = r.root.runID + "/" + strconv.Itoa(r.links)
	l.left[cents] = adcs.ChildBudget(parent.remaining(cents), profile.BudgetCents)
	return l
}

// firstWithout returns the earliest link whose list does not cover name, or nil if l's does.
func (l *link) firstWithout(name string, list func(*link) []string) *link {
	var first *link
	for at := l; at != nil && !adcs.MatchAny(list(at), name); at = at.parent {
		first = at
	}
	return first
}

// chain returns the record of the chain that ends at l.
func (r *Run) chain(l *link) adcs.Chain {
	chain := adcs.Chain{OriginSub: r.principal.ID, Depth: l.depth, Links: make([]adcs.Link, l.depth)}
	r.mu.Lock()
	defer r.mu.Unlock()
	for at := l; at != nil; at = at.parent {
		chain.Links[at.depth-1] = adcs.Link{
			AgentProfileID: at.profileID, AgentRunID: at.runID, AgentName: at.name, DelegatedAt: at.at.UTC().Truncate(time.Microsecond),
			EffectiveScopes: at.scopes, EffectiveTools: at.tools, RemainingBudgetCents: at.remaining(cents),
		}
	}
	return chain
}
