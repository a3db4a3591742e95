package adcs

import "time"

// AuditEntry is the record that each attempted tool call leaves.
type AuditEntry struct {
	Timestamp  time.Time       `json:"timestamp"`
	OriginSub  string          `json:"originSub"`
	Agent      AuditAgent      `json:"agent"`
	Delegation AuditDelegation `json:"delegation"`
	Tool       AuditTool       `json:"tool"`
}

// AuditAgent is the link that made the call.
type AuditAgent struct {
	ProfileID string `json:"profileId"`
	RunID     string `json:"runId"`
	Name      string `json:"name"`
}

// AuditDelegation outlines the chain behind a call.
type AuditDelegation struct {
	Depth int `json:"depth"`
	// Chain holds the links' names and RunChain their run ids, origin first.
	Chain    []string `json:"chain"`
	RunChain []string `json:"runChain"`
	// ParentProfileID is nil for the first link.
	ParentProfileID      *string `json:"parentProfileId"`
	RemainingBudgetCents int64   `json:"remainingBudgetCents"`
}

// AuditTool is the tool that was asked for, and whether it ran and succeeded.
type AuditTool struct {
	Name string `json:"name"`
	OK   bool   `json:"ok"`
}

// Audit returns the entry for a call made by the chain's last link.
func (c Chain) Audit(at time.Time, tool string, ok bool) AuditEntry {
	n := len(c.Links)
	entry := AuditEntry{
		Timestamp:  at,
		OriginSub:  c.OriginSub,
		Delegation: AuditDelegation{Depth: n, Chain: make([]string, n), RunChain: make([]string, n)},
		Tool:       AuditTool{Name: tool, OK: ok},
	}
	for i, l := range c.Links {
		entry.Delegation.Chain[i], entry.Delegation.RunChain[i] = l.AgentName, l.AgentRunID
	}
	if n > 0 {
		last := c.Links[n-1]
		entry.Agent = AuditAgent{ProfileID: last.AgentProfileID, RunID: last.AgentRunID, Name: last.AgentName}
		entry.Delegation.RemainingBudgetCents = last.RemainingBudgetCents
	}
	if n > 1 {
		parent := c.Links[n-2].AgentProfileID
		entry.Delegation.ParentProfileID = &parent
	}
	return entry
}
