package sandbox

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

type moduleKey struct {
	sum    [sha256.Size]byte
	engine string
}

// module is compiled code, shared by all plugins with the same bytes and engine.
type module struct {
	key       moduleKey
	users     int           // under Host.mu
	compiling chan struct{} // a lock that a context can stop waiting for
	code      engine.Module

	// What instances need to know of the declarations.
	slice         int64
	slots         int
	maxPages      int
	tableElements int64
}

// acquire returns the compiled form of bin, which the caller must give back with Host.forget.
func (h *Host) acquire(ctx context.Context, eng engine.Engine, bin []byte, parsed *wasm.Module) (*module, error) {
	key := moduleKey{sha256.Sum256(bin), eng.ID()}
	h.mu.Lock()
	m := h.modules[key]
	if m == nil {
		m = newModule(key, eng, parsed)
		h.modules[key] = m
	}
	m.users++
	h.mu.Unlock()

	var err error
	select {
	case m.compiling <- struct{}{}:
		if m.code == nil {
			m.code, err = h.compile(ctx, eng, key, parsed)
		}
		<-m.compiling
	case <-ctx.Done():
		err = ctx.Err()
	}
	if err != nil {
		h.forget(m)
		return nil, err
	}
	return m, nil
}

func newModule(key moduleKey, eng engine.Engine, parsed *wasm.Module) *module {
	m := &module{
		key: key, compiling: make(chan struct{}, 1), slice: eng.Slice(), slots: parsed.Slots(),
		maxPages: 1 << 16, tableElements: parsed.TableElements,
	}
	if parsed.Memory != nil && parsed.Memory.HasMax {
		m.maxPages = int(parsed.Memory.Max)
	}
	return m
}

func (h *Host) forget(m *module) {
	h.mu.Lock()
	m.users--
	last := m.users == 0
	if last {
		delete(h.modules, m.key)
	}
	h.mu.Unlock()
	if last && m.code != nil {
		m.code.Close()
	}
}

func (h *Host) compile(ctx context.Context, eng engine.Engine, key moduleKey, parsed *wasm.Module) (engine.Module, error) {
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %s %s", key.sum, key.engine, wasm.Version))
	entry, imports := hex.EncodeToString(sum[:]), parsed.HostTypes()
	if dir, ok := h.cache.Get(entry); ok {
		if code, err := eng.Reload(ctx, imports, dir); err == nil || ctx.Err() != nil {
			return code, err
		}
		h.cache.Drop(entry)
	}

	bin, err := parsed.Instrument(eng.Tuning())
	if err == nil {
		err = eng.Validate(ctx, parsed.Bare())
	}
	if err != nil {
		return nil, fmt.Errorf("the module is not valid, or is past a limit on its shape: %w", err)
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	if h.cache != nil {
		var code engine.Module
		err := h.cache.Put(entry, func(dir string) (err error) {
			code, err = eng.Compile(ctx, bin, imports, dir)
			return err
		})
		if err == nil || ctx.Err() != nil {
			return code, err
		}
		// The disk may be at fault and not the module.
	}
	return eng.Compile(ctx, bin, imports, "")
}
