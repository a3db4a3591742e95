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
// snapshot. It keeps no reference to the modules' bytes. A guest that fails to initialise gives an *Error.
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
	sources, err := p.link(spec)
	if err != nil {
		return nil, err
	}
	for _, s := range sources {
		if s.unit.module, err = h.acquire(ctx, eng, s.Wasm, s.parsed); err != nil {
			p.forgetModules()
			return nil, s.blame(err)
		}
		p.units = append(p.units, s.unit)
	}
	first, failure := p.newInstance(ctx, nil, p.system)
	if failure != nil {
		p.forgetModules()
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

func (p *Plugin) forgetModules() {
	for _, u := range p.units {
		p.host.forget(u.module)
	}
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
	p := &Plugin{host: h, name: spec.Name, limits: limits, mode: mode, log: spec.Log, mounted: len(spec.Mounts) > 0, maxPages: spec.Extism.MaxPages}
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
func (p *Plugin) link(spec Spec) ([]*source, error) {
	prog, err := link(spec)
	if err != nil {
		return nil, err
	}
	if p.convention = prog.convention; p.convention.stateless && p.mode != PerCall {
		noun, _ := describeFormat(prog.format)
		return nil, fmt.Errorf("%s ends after each call, so its instance cannot be %s", noun, p.mode)
	}
	var memory, largest, tables, segments int64
	for _, s := range prog.sources {
		if m := s.parsed.Memory; m != nil {
			size := int64(m.Min) * wasm.PageSize
			memory, largest = memory+size, max(largest, size)
		}
		tables, segments = tables+s.parsed.TableElements, segments+s.parsed.SegmentElements
	}
	if failure := p.checkMemory(memory, largest); failure != nil {
		return nil, p.named(failure)
	}
	if max(tables, segments) > int64(p.limits.TableElements) {
		return nil, p.named(tableError(p.limits.TableElements))
	}
	_, describes := prog.main().Func(exportDescribe)
	p.describes = describes && prog.format == FormatLamina
	if prog.format == FormatExtism {
		p.entries = extismEntries(prog.main())
	}
	return prog.sources, nil
}
