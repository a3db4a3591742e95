package layers

import (
	"context"
	"strings"

	"github.com/lamina-run/lamina/internal/bundle"
	"github.com/lamina-run/lamina/internal/failure"
	"github.com/lamina-run/lamina/internal/jsonv"
)

// identity is L1. It resolves the principal that the transport vouches for; a task's from is never used.
type identity struct{}

func (*identity) Run(_ context.Context, in *Input) (Output, error) {
	var out Output
	if !in.Known {
		return out.refuse("IDENTITY_UNKNOWN", in.UnknownPrincipal())
	}
	out.Delta = in.Identity()
	p := in.Principal
	out.decide("SCOPED", "Acting for %s; roles: %s; redacting: %s", p.ID, orNone(p.Roles), orNone(p.Redact))
	return out, nil
}

// Identity is the delta that puts the principal into C1.
func (r *Run) Identity() bundle.Delta {
	var d bundle.Delta
	d.Set(r.Principal.ID, "C1", "user_id")
	d.Set(jsonv.List(r.Principal.Roles), "C1", "roles")
	d.Set(jsonv.List(r.Principal.Scopes), "C1", "scopes")
	d.Set(jsonv.List(r.Principal.Redact), "C1", "redact")
	return d
}

// UnknownPrincipal is the failure of a run whose principal is not configured.
func (r *Run) UnknownPrincipal() *failure.Failure {
	return failure.New(failure.Identity, "there is no principal %q", r.Principal.ID).By("principals", "add it under principals in lamina.yaml")
}

func orNone(items []string) string {
	if len(items) == 0 {
		return "none"
	}
	return strings.Join(items, ", ")
}
