package sandbox

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/sandbox/engine"
	"github.com/lamina-run/lamina/internal/sandbox/wasm"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

func importing(m wasmtest.Module, module, name, sig string) wasmtest.Module {
	m.Imports = append(m.Imports, wasmtest.Import{Module: module, Name: name, Sig: sig})
	return m
}

func exporting(name, sig string) wasmtest.Module {
	return wasmtest.Module{Pages: 1, Funcs: []wasmtest.Func{{Name: name, Sig: sig}}}
}

func TestInspect(t *testing.T) {
	m := wasmtest.Plugin(echo)
	m.MaxPages = 3
	bin := m.Bytes()
	info, err := Inspect(bin)
	require.NoError(t, err)
	require.Equal(t, &Info{
		Format: FormatLamina, SHA256: fmt.Sprintf("%x", sha256.Sum256(bin)), Size: len(bin), MemoryMin: 65536, MemoryMax: 196608,
		Imports: []Symbol{
			{"lamina:v1", "read", "func", "(i32, i32) -> i32"}, {"lamina:v1", "call", "func", "(i32, i32) -> i32"}, {"lamina:v1", "reply", "func", "(i32, i32)"},
		},
		Exports: []Symbol{{"", "lamina_v1_handle", "func", "(i32)"}, {"", "memory", "memory", ""}},
	}, info)

	for want, bin := range map[Format][]byte{
		FormatLamina: wasmtest.Go(t, probePackage),
		FormatWASI:   wasmtest.Command(t, commandPackage),
		FormatExtism: importing(exporting("_start", ""), "extism:host/env", "alloc", "I:I").Bytes(),
	} {
		info, err := Inspect(bin)
		require.NoError(t, err)
		require.Equal(t, want, info.Format)
	}
}

func TestForeignModulesAreNamed(t *testing.T) {
	plugin := wasmtest.Plugin(echo)
	whole := plugin.Bytes()
	cases := map[string][]byte{
		"is empty":                             nil,
		`not a WebAssembly module.*\\x7fELF`:   []byte("\x7fELF\x02\x01\x01\x00\x00"),
		`text \(WAT\)`:                         []byte("\xef\xbb\xbf\r\n(module)"),
		`WAT.*assemble`:                        []byte("\xff\xfe(\x00m\x00o\x00d\x00u\x00l\x00e\x00"),
		"git lfs pull":                         []byte("version https://git-lfs.example/spec/v1\n"),
		"truncated inside its header":          whole[:6],
		`at byte \d+: the module is truncated`: whole[:len(whole)-3],
		"component model":                      []byte("\x00asm\x0d\x00\x01\x00"),
		"binary version 2":                     []byte("\x00asm\x02\x00\x00\x00"),
		"the most is 64 MiB":                   make([]byte, MaxModuleBytes+1),
		"GOOS=wasip1":                          importing(exporting("run", ""), "gojs", "runtime.wasmExit", "i:").Bytes(),
		"built for host ABI lamina:v2":         importing(exporting("x", ""), "lamina:v2", "read", "").Bytes(),
		"built for host ABI lamina:v3":         exporting("lamina_v3_handle", "").Bytes(),
		"Extism before 1.0":                    importing(exporting("x", ""), "env", "extism_alloc", "I:I").Bytes(),
		"not a plugin":                         exporting("add", "").Bytes(),
		`"fly" from "lamina:v1", which`:        importing(plugin, "lamina:v1", "fly", "").Bytes(),
		`"\\x1b\[2J" from "env"`:               importing(plugin, "env", "\x1b[2J", "").Bytes(),
		`"fd_fly" from "wasi_snapshot`:         plugin.WASI("fd_fly", "").Bytes(),
		`as \(i64\), but it is \(i32\)`:        plugin.WASI("proc_exit", "I:").Bytes(),
		`lamina_v1_handle as \(\), but`:        exporting(exportHandle, "").Bytes(),
		`lamina_v1_describe as \(i32\)`:        plugin.With(wasmtest.Func{Name: exportDescribe, Sig: "i:"}).Bytes(),
		`_initialize as \(i32\)`:               plugin.With(wasmtest.Func{Name: exportInitialize, Sig: "i:"}).Bytes(),
		"does not export the function":         importing(exporting("x", ""), "lamina:v1", "reply", "ii:").Bytes(),
		"does not export its memory":           withPages(wasmtest.Plugin(""), 0).Bytes(),
		"-buildmode=c-shared":                  plugin.With(wasmtest.Func{Name: "_start"}).Bytes(),
	}
	h := rig{t, EngineWazero}.host(Options{})
	for says, bin := range cases {
		_, err := Inspect(bin)
		require.Error(t, err, says)
		require.Regexp(t, says, err.Error())
		_, loadErr := h.Load(t.Context(), Spec{Wasm: bin})
		require.EqualError(t, loadErr, err.Error())
	}
}

func TestBadSpecsAreRefused(t *testing.T) {
	dir, cache := folder(t, map[string]string{"file": ""}), filepath.Join(t.TempDir(), "state", "cache")
	command, extism := exporting("_start", "").Bytes(), importing(exporting("x", ""), "extism:host/env", "alloc", "I:I").Bytes()
	cases := map[string]Spec{
		"a Lamina plugin, not a WASI command: start its ref with wasm:":     {Format: FormatWASI},
		"a WASI command, not a Lamina plugin: start its ref with wasi:":     {Format: FormatLamina, Wasm: command},
		"an Extism plugin, not a Lamina plugin: start its ref with extism:": {Format: FormatLamina, Wasm: extism},
		"cannot be per_run":             {Instance: PerRun, Wasm: command},
		`unknown instance mode "x"`:     {Instance: "x"},
		`unknown engine "v8"`:           {Engine: "v8"},
		"limits.timeout_ms is negative": {Limits: Limits{Timeout: -1}},
		"limits.memory_mb is 5000":      {Limits: Limits{MemoryMB: 5000}},
		"cool-down is negative":         {BreakerCooldown: -1},
		"argument 1 holds a NUL":        {Args: []string{"a\x00b"}},
		`variable "A=B"`:                {Env: map[string]string{"A=B": ""}},
		"not absolute":                  {Mounts: []Mount{{Host: "data", Guest: "/data"}}},
		"missing":                       {Mounts: []Mount{{Host: filepath.Join(dir, "missing"), Guest: "/data"}}},
		"plain path":                    {Mounts: []Mount{{Host: dir, Guest: "/a/../b"}}},
		"quota is negative":             {Mounts: []Mount{{Host: dir, Guest: "/a", QuotaBytes: -1}}},
		"needs a name":                  {Mounts: []Mount{{Host: filepath.Join(dir, "file"), Guest: "/"}}},
		"two grants":                    {Mounts: []Mount{{Host: dir, Guest: "/a"}, {Host: dir, Guest: "a/"}}},
		"reaches the compile cache":     {Mounts: []Mount{{Host: filepath.Dir(cache), Guest: "/a", Write: true}}},
	}
	h := rig{t, EngineWazero}.host(Options{CacheDir: cache})
	for says, spec := range cases {
		if spec.Wasm == nil {
			spec.Wasm = wasmtest.Plugin(echo).Bytes()
		}
		_, err := h.Load(t.Context(), spec)
		require.ErrorContains(t, err, says)
	}
}

// Most of these would be valid once instrumented, and could then reach the meter.
func TestTheOriginalMustBeValid(t *testing.T) {
	mistyped := wasmtest.Plugin(echo).With(wasmtest.Func{Name: "start", Sig: "i:"})
	mistyped.Start = "start"
	undeclared := wasmtest.Plugin("ref.func $hidden drop").With(wasmtest.Func{Name: "hidden", Hidden: true})
	inverted := wasmtest.Plugin(echo)
	inverted.Pages, inverted.MaxPages = 2, 1
	cases := map[string]wasmtest.Module{
		"a global past the last":   wasmtest.Plugin("i64.const 1000000 global.set 0"),
		"a function past the last": wasmtest.Plugin("call 4"),
		"a local past the last":    wasmtest.Plugin("loop i64.const 1000000 local.set 3 br 0 end"),
		"a type error":             wasmtest.Plugin("i64.const 1 i32.eqz drop"),
		"a start with a parameter": mistyped,
		"an undeclared reference":  undeclared,
		"a maximum below the size": inverted,
		"an export of the host's":  wasmtest.Plugin(echo).With(wasmtest.Func{Name: wasm.ExportStart}),
	}
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{})
		for name, m := range cases {
			_, err := r.tryLoad(h, m.Bytes(), Spec{})
			require.ErrorContains(t, err, "the module is not valid", name)
		}
	})
}

// spy counts what a real engine is asked to do.
type spy struct {
	engine.Engine
	validated, compiled atomic.Int64
}

func (s *spy) Validate(ctx context.Context, bin []byte) error {
	s.validated.Add(1)
	return s.Engine.Validate(ctx, bin)
}

func (s *spy) Compile(ctx context.Context, bin []byte, imports []wasm.FuncType, dir string) (engine.Module, error) {
	s.compiled.Add(1)
	return s.Engine.Compile(ctx, bin, imports, dir)
}

func (r rig) spy(bin []byte) (*spy, *wasm.Module) {
	eng, err := engine.Named(r.engine)
	require.NoError(r, err)
	parsed, err := wasm.Parse(bin)
	require.NoError(r, err)
	return &spy{Engine: eng}, parsed
}

func TestTheSameBytesAreCompiledOnce(t *testing.T) {
	bin := wasmtest.Plugin(echo).Bytes()
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{})
		eng, parsed := r.spy(bin)
		modules := make([]*module, 8)
		var wg sync.WaitGroup
		for i := range modules {
			wg.Go(func() {
				var err error
				modules[i], err = h.acquire(t.Context(), eng, bin, parsed)
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		require.EqualValues(t, 1, eng.compiled.Load())

		a, b := r.loadOn(h, bin, Spec{}), r.loadOn(h, bin, Spec{Limits: Limits{MemoryMB: 1}})
		for _, m := range modules {
			require.Same(t, m, a.units[0].module)
			h.forget(m)
		}
		require.NoError(t, a.Close())
		require.Equal(t, "still here", r.ask(b, "still here"))
		require.NoError(t, b.Close())
		require.Empty(t, h.modules)
	})
}

func TestClosingLetsCallsFinish(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{})
		p := r.loadOn(h, counter().Bytes(), Spec{Instance: PerRun})
		r.counts(p, "idle")
		pooled, keyed := hold(t, p, Call{}), hold(t, p, Call{Key: "run"})
		require.NoError(t, h.Close())
		r.fails(p, Call{}, KindClosed)
		for _, finish := range []func() (Result, error){pooled, keyed} {
			result, err := finish()
			require.NoError(t, err)
			require.Equal(t, "1", string(result.Reply))
		}
		require.Empty(t, h.modules)
		require.Empty(t, h.keyed.slots)
		p.Release("run")
		_, err := r.tryLoad(h, counter().Bytes(), Spec{})
		require.ErrorContains(t, err, "closed")
	})
}

func TestTheCacheSparesWorkAndSurvivesDamage(t *testing.T) {
	bin := wasmtest.Plugin(echo).Bytes()
	onEngines(t, func(t *testing.T, r rig) {
		dir := filepath.Join(t.TempDir(), "cache")
		// start loads as a new process would, and reports whether it had to begin from the original.
		start := func() (cold bool) {
			h := r.host(Options{CacheDir: dir})
			eng, parsed := r.spy(bin)
			m, err := h.acquire(t.Context(), eng, bin, parsed)
			require.NoError(t, err)
			defer h.forget(m)
			require.Equal(t, "hello", r.ask(r.loadOn(h, bin, Spec{}), "hello"))
			return eng.validated.Load() > 0
		}
		require.True(t, start())
		require.False(t, start())

		var files []string
		require.NoError(t, filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if !d.IsDir() {
				files = append(files, path)
			}
			return err
		}))
		require.GreaterOrEqual(t, len(files), 2, "the native code and the seal")
		for _, file := range files {
			content, err := os.ReadFile(file)
			require.NoError(t, err)
			content[20] ^= 0x40 // in wazero's file, a function's offset, which its own checksum leaves out
			require.NoError(t, os.WriteFile(file, content, 0o600))
			require.True(t, start(), file)
			require.False(t, start(), file)
		}
	})
}

func TestAnUnusableCacheIsPassedOver(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		h := r.host(Options{CacheDir: filepath.Join(folder(t, map[string]string{"file": ""}), "file", "cache")})
		require.Error(t, h.CacheError())
		require.Equal(t, "hello", r.ask(r.loadOn(h, wasmtest.Plugin(echo).Bytes(), Spec{}), "hello"))

		dir := filepath.Join(t.TempDir(), "cache")
		h = r.host(Options{CacheDir: dir})
		require.NoError(t, os.Remove(dir))
		require.Equal(t, "hello", r.ask(r.loadOn(h, wasmtest.Plugin(echo).Bytes(), Spec{}), "hello"))
	})
}

func TestHostsShareACache(t *testing.T) {
	onEngines(t, func(t *testing.T, r rig) {
		dir := t.TempDir()
		var wg sync.WaitGroup
		for range 6 {
			h := r.host(Options{CacheDir: dir})
			wg.Go(func() {
				_, err := r.tryLoad(h, wasmtest.Plugin(echo).Bytes(), Spec{})
				assert.NoError(t, err)
			})
		}
		wg.Wait()
		entries, err := os.ReadDir(dir)
		require.NoError(t, err)
		require.Len(t, entries, 1)
	})
}

func TestACancelledLoadSpoilsNothing(t *testing.T) {
	r := rig{t, EngineWazero}
	h := r.host(Options{CacheDir: t.TempDir()})
	ctx, cancel := context.WithTimeout(t.Context(), time.Nanosecond)
	defer cancel()
	<-ctx.Done()
	_, err := h.Load(ctx, Spec{Wasm: wasmtest.Plugin(echo).Bytes()})
	require.ErrorIs(t, err, context.DeadlineExceeded)
	require.Equal(t, "hello", r.ask(r.loadOn(h, wasmtest.Plugin(echo).Bytes(), Spec{}), "hello"))
}
