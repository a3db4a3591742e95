// Package adcs implements the data and the rules of the Agent Delegation Chain
// Specification 0.1.0: who started a piece of work, which agents it passed
// through, and how authority and budget narrowed at each hop.
//
// The functions here follow the specification to the letter. A Chain is a
// record and never a credential: Lamina's host keeps the authority itself, and
// is stricter in two places that docs/conformance.md describes.
package adcs

import (
	"encoding/json"
	"slices"
	"strings"
	"time"
)

// Chain is the path from a principal to the agent now acting.
type Chain struct {
	// Depth equals len(Links).
	Depth int    `json:"depth"`
	Links []Link `json:"links"`
	// OriginClaims are the principal's claims when the chain began.
	OriginClaims json.RawMessage `json:"originClaims,omitempty"`
	// OriginSub names the principal, and is the same at every depth.
	OriginSub        string          `json:"originSub"`
	VendorExtensions json.RawMessage `json:"vendorExtensions,omitempty"`
}

// Link is one agent's place in a chain.
type Link struct {
	AgentName string `json:"agentName"`
	// AgentProfileID names the kind of agent, and AgentRunID this execution of it.
	AgentProfileID       string          `json:"agentProfileId"`
	AgentRunID           string          `json:"agentRunId"`
	DelegatedAt          time.Time       `json:"delegatedAt"`
	EffectiveScopes      []string        `json:"effectiveScopes"`
	EffectiveTools       []string        `json:"effectiveTools"`
	RemainingBudgetCents int64           `json:"remainingBudgetCents"`
	VendorExtensions     json.RawMessage `json:"vendorExtensions,omitempty"`
}

// Match reports whether pattern covers value: the two are equal, or pattern
// ends in ".*" and value starts with the rest of it, dot included. There is no
// other wildcard, so a lone "*" covers only itself.
func Match(pattern, value string) bool {
	return pattern == value ||
		strings.HasSuffix(pattern, ".*") && strings.HasPrefix(value, pattern[:len(pattern)-1])
}

// MatchAny reports whether one of patterns covers value.
func MatchAny(patterns []string, value string) bool {
	for _, p := range patterns {
		if Match(p, value) {
			return true
		}
	}
	return false
}

// IntersectScopes keeps, in order, the entries of child that parent covers.
// A child's "github.*" under a parent's "github.repos.read" gives nothing.
// The result is never nil.
func IntersectScopes(parent, child []string) []string {
	kept := make([]string, 0, len(child))
	for _, c := range child {
		if MatchAny(parent, c) {
			kept = append(kept, c)
		}
	}
	return kept
}

// IntersectTools is IntersectScopes, except that an empty parent is unrestricted.
func IntersectTools(parent, child []string) []string {
	if len(parent) == 0 {
		return append([]string{}, child...)
	}
	return IntersectScopes(parent, child)
}

// ChildBudget is what a new link may spend, in cents.
func ChildBudget(parentRemaining, childMax int64) int64 {
	return max(0, min(parentRemaining, childMax))
}

// DetectCycle reports whether delegating to profileID would repeat a profile.
func DetectCycle(chain Chain, profileID string) bool {
	return slices.ContainsFunc(chain.Links, func(l Link) bool { return l.AgentProfileID == profileID })
}
