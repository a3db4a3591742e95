// Package sandbox runs untrusted WebAssembly modules.
package sandbox

import (
	"context"
	"errors"
)

// Options configures a Host.
type Options struct {
	// CacheDir is a private folder for compiled code, or "" for none.
	CacheDir string
}

// Host compiles and runs modules.
type Host struct{}

// Plugin is a loaded Spec.
type Plugin struct{}

// Info is what Inspect finds.
type Info struct {
	Format  Format
	SHA256  string // in hex
	Size    int
	Imports []Symbol
	Exports []Symbol
	// MemoryMin and MemoryMax are in bytes. MemoryMax is 0 if the module declares none.
	MemoryMin, MemoryMax int64
}

// Symbol is an import or an export.
type Symbol struct {
	Module    string // for imports
	Name      string
	Kind      string // func, table, memory or global
	Signature string // for functions, such as "(i32, i32) -> i32"
}

var errNoEngine = errors.New("sandbox: no engine")

// New returns a Host.
func New(Options) (*Host, error) { return &Host{}, nil }

// Close closes every plugin.
func (*Host) Close() error { return nil }

// Load prepares a module.
func (*Host) Load(context.Context, Spec) (*Plugin, error) { return nil, errNoEngine }

// Inspect reads a module without compiling it.
func Inspect([]byte) (*Info, error) { return nil, errNoEngine }

// Describe returns the reply of lamina_v1_describe.
func (*Plugin) Describe(context.Context) ([]byte, error) { return nil, errNoEngine }

// Invoke runs one call.
func (*Plugin) Invoke(context.Context, Call) (Result, error) { return Result{}, errNoEngine }

// Release ends a keyed instance.
func (*Plugin) Release(string) {}

// Close frees the plugin.
func (*Plugin) Close() error { return nil }
