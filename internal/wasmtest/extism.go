package wasmtest

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// Extism returns an Extism plugin with one page of memory, and an export of the type () -> i32 for each pair
// of a name and a body. A body gives 0 unless it returns otherwise, and has two spare i64 locals and then an i32.
//
// It can call Extism's imports by name, $input for the input's handle, and $output with a handle. 'text'
// in quotes, which cannot hold a quote, makes a block of that text and leaves its handle.
func Extism(pairs ...string) Module {
	m := Module{Pages: 1}
	for pair := range strings.FieldsSeq(`alloc=I:I free=I: length=I:I load_u8=I:i load_u64=I:I store_u8=Ii: store_u64=II:
		input_offset=:I input_length=:I input_load_u64=I:I input_set=II: output_set=II: error_set=I: reset=: config_get=I:I var_get=I:I var_set=II:
		http_request=II:I http_status_code=:i http_headers=:I log_debug=I: log_info=I: log_warn=I: log_error=I:`) {
		name, sig, _ := strings.Cut(pair, "=")
		m.Imports = append(m.Imports, Import{"extism:host/env", name, sig})
	}
	m.Funcs = []Func{
		{Name: "input", Sig: ":I", Hidden: true, Body: "call $input_offset"},
		{Name: "output", Sig: "I:", Hidden: true, Body: "local.get 0 local.get 0 call $length call $output_set"},
		{Name: "text", Sig: "ii:I", Locals: "Ii", Hidden: true, Body: `local.get 1 i64.extend_i32_u call $alloc local.set 2
			block loop local.get 3 local.get 1 i32.eq br_if 1
				local.get 2 local.get 3 i64.extend_i32_u i64.add local.get 0 local.get 3 i32.add i32.load8_u call $store_u8
				local.get 3 i32.const 1 i32.add local.set 3 br 0
			end end local.get 2`},
	}
	for ; len(pairs) > 0; pairs = pairs[2:] {
		parts := strings.Split(pairs[1], "'")
		for i := 1; i < len(parts); i += 2 {
			text := parts[i]
			parts[i] = fmt.Sprintf("i32.const %d i32.const %d call $text", len(m.Data), len(text))
			m.Data += text
		}
		m.Funcs = append(m.Funcs, Func{Name: pairs[0], Sig: ":i", Locals: "IIi", Body: strings.Join(parts, " ") + " i32.const 0"})
	}
	return m
}

// Importing returns m with one more import.
func (m Module) Importing(module, name, sig string) Module {
	m.Imports = append(m.Imports[:len(m.Imports):len(m.Imports)], Import{module, name, sig})
	return m
}

var extismSDK = sync.OnceValues(func() ([]byte, error) {
	cmd := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/extism/go-sdk")
	cmd.Dir, cmd.Env = startDir, startEnv
	return cmd.Output()
})

// ExtismSamples returns the folder of the plugins that come with extism/go-sdk, in the module cache.
func ExtismSamples(t testing.TB) string {
	t.Helper()
	out, err := extismSDK()
	dir := strings.TrimSpace(string(out))
	if err != nil || dir == "" {
		t.Fatalf("extism/go-sdk is not in the module cache: %v", err)
	}
	return filepath.Join(dir, "wasm")
}
