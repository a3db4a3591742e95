package sandbox

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/wasi"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// Load compiles a module, unless this Host or its cache has done so, initialises it and takes its
// snapshot. It keeps no reference to spec.Wasm. A guest that fails to initialise gives an *Error.
func (h *Host) Load(ctx context.Context, spec Spec) (*Plugin, error) {
	h.mu.Lock()
	if h.closed {
		h.mu.Unlock()
		return nil, errHostClosed
	}
	h.loads.Add(1)
	h.mu.Unlock()
	defer h.loads.Done()

	eng, err := engine.Named(spec.Engine)
	if err != nil {
		return nil, err
	}
	p, err := h.newPlugin(spec)
	if err != nil {
		return nil, err
	}
	parsed, err := p.link(spec)
	if err != nil {
		return nil, err
	}
	if p.module, err = h.acquire(ctx, eng, spec.Wasm, parsed); err != nil {
		return nil, err
	}
	first, failure := p.newInstance(ctx, nil, p.system)
	if failure != nil {
		h.forget(p.module)
		return nil, p.named(failure)
	}
	if !first.altered {
		// Otherwise the snapshot does not hold all that initialisation did, and each instance repeats it.
		p.snapshot, first.private = first.snapshot, false
	}
	first.altered = false
	p.pool.put(first)
	h.mu.Lock()
	h.plugins[p] = struct{}{}
	h.mu.Unlock()
	return p, nil
}

func (h *Host) newPlugin(spec Spec) (*Plugin, error) {
	limits, err := spec.Limits.withDefaults()
	if err != nil {
		return nil, err
	}
	mode := cmp.Or(spec.Instance, PerCall)
	if mode != PerCall && mode != PerRun && mode != PerPrincipal {
		return nil, fmt.Errorf("unknown instance mode %q: use %s, %s or %s", mode, PerCall, PerRun, PerPrincipal)
	}
	if spec.BreakerCooldown < 0 {
		return nil, errors.New("the breaker's cool-down is negative")
	}
	p := &Plugin{host: h, name: spec.Name, limits: limits, mode: mode, log: spec.Log, mounted: len(spec.Mounts) > 0}
	if p.system, err = h.systemConfig(spec, limits); err != nil {
		return nil, err
	}
	p.users.Store(1)
	p.pool.init(limits.Instances)
	p.breaker.init(cmp.Or(spec.BreakerThreshold, 5), cmp.Or(spec.BreakerCooldown, 10*time.Second))
	return p, nil
}

func (h *Host) systemConfig(spec Spec, limits Limits) (wasi.Config, error) {
	config := wasi.Config{
		Args:      append([]string{cmp.Or(spec.Name, "plugin")}, spec.Args...),
		OpenFiles: limits.OpenFiles,
		Epoch:     time.Now(),
	}
	for i, arg := range config.Args {
		if strings.ContainsRune(arg, 0) {
			return config, fmt.Errorf("argument %d holds a NUL", i)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(spec.Env)) {
		if name == "" || strings.ContainsAny(name, "=\x00") || strings.ContainsRune(spec.Env[name], 0) {
			return config, fmt.Errorf("environment variable %q: a name cannot be empty or hold =, and nothing can hold a NUL", name)
		}
		config.Env = append(config.Env, name+"="+spec.Env[name])
	}
	mounts := make([]wasi.Mount, len(spec.Mounts))
	for i, m := range spec.Mounts {
		mounts[i] = wasi.Mount(m)
	}
	var err error
	if config.Grants, err = wasi.NewGrants(mounts); err != nil {
		return config, err
	}
	if h.cache != nil {
		if granted := config.Grants.Writes(h.cache.Dir()); granted != "" {
			return config, fmt.Errorf("the writable grant of %q reaches the compile cache in %q, "+
				"which holds native code: grant a narrower folder", granted, h.cache.Dir())
		}
	}
	return config, nil
}

// link checks all that can be checked before the cost of compiling.
func (p *Plugin) link(spec Spec) (*wasm.Module, error) {
	parsed, format, err := parse(spec.Wasm)
	if err != nil {
		return nil, err
	}
	noun, prefix := describeFormat(format)
	if spec.Format != "" && spec.Format != format {
		wanted, _ := describeFormat(spec.Format)
		return nil, fmt.Errorf("the module is %s, not %s: start its ref with %s", noun, wanted, prefix)
	}
	var ok bool
	if p.convention, ok = conventionOf(format); !ok {
		return nil, fmt.Errorf("the module is %s, which this host cannot run", noun)
	}
	if p.convention.stateless && p.mode != PerCall {
		return nil, fmt.Errorf("%s ends after each call, so its instance cannot be %s", noun, p.mode)
	}
	if p.imports, err = p.convention.link(parsed); err != nil {
		return nil, err
	}
	if parsed.Memory != nil && int64(parsed.Memory.Min)*wasm.PageSize > int64(p.limits.MemoryMB)<<20 {
		return nil, p.named(memoryError(p.limits.MemoryMB))
	}
	if max(parsed.TableElements, parsed.SegmentElements) > int64(p.limits.TableElements) {
		return nil, p.named(tableError(p.limits.TableElements))
	}
	if parsed.HasStart {
		p.initializers = append(p.initializers, wasm.ExportStart)
	}
	if _, ok := parsed.Func(p.convention.initializer); ok && p.convention.initializer != "" {
		p.initializers = append(p.initializers, p.convention.initializer)
	}
	_, describes := parsed.Func(exportDescribe)
	p.describes = describes && format == FormatLamina
	return parsed, nil
}
