package sandbox

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"runtime"
	"time"
)

// Format is the calling convention that a module speaks.
type Format string

// The guest formats.
const (
	FormatLamina Format = "lamina" // the host ABI, version 1
	FormatWASI   Format = "wasi"   // a WASI preview 1 command
	FormatExtism Format = "extism" // an Extism plugin
)

// The values of Spec.Engine.
const (
	EngineWazero   = "wazero"
	EngineWasmtime = "wasmtime"
)

// The values of Spec.Instance.
const (
	PerCall      = "per_call"
	PerRun       = "per_run"
	PerPrincipal = "per_principal"
)

// MaxModuleBytes is the size of the largest module that loads.
const MaxModuleBytes = 64 << 20

// The defaults that a manifest may lower.
const (
	DefaultTimeout  = 5 * time.Second
	DefaultVarBytes = 1 << 20
)

// Limits bounds one invocation. A zero field takes its default.
type Limits struct {
	Timeout       time.Duration // 5 s, host calls included; a wait for a free instance gets as long again
	MemoryMB      int           // 64
	Fuel          int64         // none: the deadline alone ends the call
	OutputBytes   int           // 8 MiB for each frame, or for a command's stdout
	HostCalls     int           // 1,000
	LogBytes      int           // 1 MiB
	TableElements int           // 100,000 over all tables
	OpenFiles     int           // 64
	VarBytes      int           // 1 MiB for all of an Extism plugin's vars
	Instances     int           // calls that run at once; 8 for each core, and at least 32
	Keyed         int           // per_run or per_principal instances kept; 256
}

func (l Limits) withDefaults() (Limits, error) {
	for _, f := range []struct {
		key        string
		value, max int64
	}{
		{"timeout_ms", int64(l.Timeout), math.MaxInt64},
		{"memory_mb", int64(l.MemoryMB), maxMemoryMB},
		{"fuel", l.Fuel, math.MaxInt64},
		{"output_bytes", int64(l.OutputBytes), math.MaxInt32},
		{"host_calls", int64(l.HostCalls), math.MaxInt64},
		{"log_bytes", int64(l.LogBytes), math.MaxInt64},
		{"table_elements", int64(l.TableElements), maxTableElements},
		{"open_files", int64(l.OpenFiles), math.MaxInt32},
		{"var_bytes", int64(l.VarBytes), math.MaxInt32},
		{"instances", int64(l.Instances), math.MaxInt32},
		{"keyed_instances", int64(l.Keyed), math.MaxInt32},
	} {
		if f.value < 0 {
			return l, fmt.Errorf("limits.%s is negative", f.key)
		}
		if f.value > f.max {
			return l, fmt.Errorf("limits.%s is %d, and the most is %d", f.key, f.value, f.max)
		}
	}
	return Limits{
		Timeout:       cmp.Or(l.Timeout, DefaultTimeout),
		MemoryMB:      cmp.Or(l.MemoryMB, 64),
		Fuel:          l.Fuel,
		OutputBytes:   cmp.Or(l.OutputBytes, 8<<20),
		HostCalls:     cmp.Or(l.HostCalls, 1000),
		LogBytes:      cmp.Or(l.LogBytes, 1<<20),
		TableElements: cmp.Or(l.TableElements, 100_000),
		OpenFiles:     cmp.Or(l.OpenFiles, 64),
		VarBytes:      cmp.Or(l.VarBytes, DefaultVarBytes),
		Instances:     cmp.Or(l.Instances, max(32, 8*runtime.GOMAXPROCS(0))),
		Keyed:         cmp.Or(l.Keyed, 256),
	}, nil
}

const (
	// maxMemoryMB keeps a memory's size inside the 32 bits that wazero holds it in, and inside an int.
	maxMemoryMB      = min(4095, math.MaxInt>>20)
	maxTableElements = 10_000_000
)

// Mount grants a folder or a single file.
type Mount struct {
	Host       string // an absolute path
	Guest      string // where the guest sees it
	Write      bool
	QuotaBytes int64 // what one call may write; 64 MiB if zero
}

// Linked is a module that others import by its name. It has a memory of its own and shares all else, limits included.
type Linked struct {
	Name string
	Wasm []byte
}

// Spec is a module and the terms on which it runs.
type Spec struct {
	Name     string // for messages, and a command's argv[0]
	Wasm     []byte
	Format   Format // the module's own if empty
	Engine   string // EngineWazero if empty
	Limits   Limits
	Mounts   []Mount
	Args     []string // a command's arguments after its name
	Env      map[string]string
	Instance string // PerCall if empty
	// Linked are modules whose exports Wasm, and they themselves, may import.
	Linked []Linked
	Extism ExtismSpec

	// Log receives what the guest prints while it initialises or describes itself.
	Log func(stream string, text []byte)

	// BreakerThreshold is how many faults in a row open the circuit breaker: 5 if zero, never if negative.
	BreakerThreshold int
	// BreakerCooldown is how long an open breaker refuses calls before it tries one: 10 s if zero.
	BreakerCooldown time.Duration
}

// Call is one invocation.
type Call struct {
	// Request is the host's frame, a command's stdin, or an Extism plugin's input.
	Request []byte
	// Export is the function of an Extism plugin to run.
	Export string
	// Extism, if not nil, serves such a plugin's requests, on the terms of OnCall.
	Extism ExtismHost
	// OnCall answers the guest's `call`. It owns frame, may invoke any plugin with ctx, and must return
	// when ctx ends. An error ends the invocation, which returns it wrapped.
	OnCall func(ctx context.Context, frame []byte) ([]byte, error)
	// Log receives what the guest prints, as "stdout" or "stderr". It owns text, which is not escaped.
	Log func(stream string, text []byte)
	// Budget, if not nil, pays for the call's fuel.
	Budget FuelBudget
	// ReadOnly makes writable mounts read-only.
	ReadOnly bool
	// Key says whose instance to use under PerRun and PerPrincipal. With none, the call gets a clean one.
	Key string
	// Caller names whoever chose the input. The breaker counts faults for each caller apart, so that one
	// caller's bad input cannot shut the others out.
	Caller string
}

// FuelBudget is fuel that several calls share. A call draws on it as it runs, so that none has to set aside all it might use.
type FuelBudget interface {
	// DrawFuel takes from need to want fuel. It gives less than need only when that is all there is.
	DrawFuel(need, want int64) int64
	// ReturnFuel gives back what was drawn and not used.
	ReturnFuel(n int64)
}

// Result is an invocation's reply and what it used. Usage is filled in on failure too.
type Result struct {
	Reply []byte
	// Declined is set in place of Reply when an Extism plugin answers with an error, which is no fault of its own.
	Declined    *Declined
	Fuel        int64
	MemoryBytes int64
}
