package extism

import (
	"cmp"
	"maps"
	"time"

	"github.com/lamina-run/lamina/internal/egress"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// Tighten gives spec the manifest's limits where they are lower than its own, and the settings that it lacks.
func (m *Manifest) Tighten(spec *sandbox.Spec) {
	limits := &spec.Limits
	if timeout := time.Duration(m.Timeout) * time.Millisecond; timeout > 0 {
		limits.Timeout = min(cmp.Or(limits.Timeout, sandbox.DefaultTimeout), timeout)
	}
	limits.VarBytes = int(lower(int64(cmp.Or(limits.VarBytes, sandbox.DefaultVarBytes)), m.Memory.MaxVarBytes))
	spec.Extism.MaxPages = int(m.Memory.MaxPages)
	settings := maps.Clone(m.Config)
	maps.Copy(settings, spec.Extism.Config)
	spec.Extism.Config = settings
}

// ResponseBytes returns the lower of an entry's bound on an HTTP response and the manifest's.
func (m *Manifest) ResponseBytes(own int64) int64 {
	return lower(cmp.Or(own, egress.DefaultResponseBytes), m.Memory.MaxHttpResponseBytes)
}

// lower takes a manifest's bound, which is negative if absent. It never gives 0, which a limit takes for its default.
func lower(own, bound int64) int64 {
	if bound < 0 {
		return own
	}
	return min(own, max(bound, 1))
}
