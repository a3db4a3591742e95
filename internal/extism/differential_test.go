package extism_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	sdk "github.com/extism/go-sdk"
	"github.com/stretchr/testify/require"
	"github.com/tetratelabs/wazero"

	"github.com/lamina-run/lamina/internal/failure"
	ht "github.com/lamina-run/lamina/internal/hosttest"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

// sample is a use of one of the SDK's plugins. Its inputs go to one instance in turn.
type sample struct {
	file, export string
	inputs       []string
	config       map[string]string
	lib          string
	// mount is "ro:" or "rw:" for a folder at /mnt.
	mount string
	// want is part of what both hosts must make of it, so that they cannot agree by both failing.
	want string
}

var long = strings.Repeat("The quick brown fox, né \xff\x00", 3000)

var samples = []sample{
	{file: "alloc", want: "code 0"},
	{file: "config", config: map[string]string{"thing": "hello"}, want: "hello"},
	{file: "config", want: "unset by host"},
	{file: "count_vowels", export: "count_vowels", inputs: []string{"hello world", "", "aaaaaaaa", strings.ToValidUTF8(long, "")}, want: `"total":11`},
	{file: "count_vowels", export: "count_vowels", inputs: []string{"yay"}, config: map[string]string{"vowels": "y"}, want: `"count":2`},
	{file: "count_vowels", export: "count_vowels", inputs: []string{"\xff"}, want: "invalid utf-8"},
	{file: "count_vowels_std", export: "_start", inputs: []string{"hello world"}, want: `"count": 3`},
	{file: "exit", export: "_start", config: map[string]string{"code": "0"}, want: "code 0"},
	{file: "exit", export: "_start", config: map[string]string{"code": "500"}, want: "code 500"},
	{file: "exit", export: "_start", want: "code 2"},
	{file: "fail", want: "Some error message"},
	{file: "fs", mount: "rw:", want: "hello from a file"},
	{file: "fs_std", mount: "rw:", want: "hello from a file"},
	{file: "hello", want: "Hello, world!"},
	{file: "hello_haskell", export: "testing", inputs: []string{"John", "Jane"}, config: map[string]string{"greeting": "Howdy"}, want: "Howdy, Jane"},
	{file: "input_offset", export: "input_offset_length", inputs: []string{"hello world", "x"}, want: "output \x0b"},
	{file: "log", want: "warn: this is a warning log"},
	{file: "main", lib: "lib", inputs: []string{"benjamin", "again"}, want: "Hello, BENJAMIN"},
	{file: "noop", want: "code 0"},
	{file: "println", inputs: []string{"printed"}, want: "printed"},
	{file: "read_write", export: "try_read", mount: "ro:", config: map[string]string{"path": "/mnt/test.txt"}, want: "hello from a file"},
	{file: "read_write", export: "try_write", inputs: []string{"new text"}, mount: "rw:", config: map[string]string{"path": "/mnt/test.txt"}, want: "filenew text"},
	{file: "replace", inputs: []string{"a banana", long}, want: "code 0"},
	{file: "sleep", config: map[string]string{"duration": "0"}, want: "slept for 0 seconds"},
	{file: "std_command", export: "_start", inputs: []string{"ben"}, want: "ben"},
	{file: "var", inputs: []string{"", "", ""}, want: "code 0"},
}

// elsewhere accounts for the SDK's other plugins.
var elsewhere = map[string]string{
	"http": "TestTheSDKsHTTPPlugins", "http_headers": "TestTheSDKsHTTPPlugins",
	"host": custom, "host_memory": custom, "host_multiple": custom, "nested.c.instr": custom,
}

const custom = "needs a custom host function"

func sampleBytes(t testing.TB, name string) []byte {
	wasm, err := os.ReadFile(filepath.Join(wasmtest.ExtismSamples(t), name+".wasm"))
	require.NoError(t, err)
	return wasm
}

func newSandbox(t testing.TB) *sandbox.Host {
	h, err := sandbox.New(sandbox.Options{CacheDir: wasmtest.CacheDir(t)})
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, h.Close()) })
	return h
}

// account is all that a host saw of a sample.
type account struct {
	calls []string
	log   strings.Builder
	dir   string
}

func newAccount(t *testing.T) *account {
	return &account{dir: ht.Files{"test.txt": "hello from a file"}.Write(t, t.TempDir())}
}

func (a *account) call(code int32, message string, output []byte) {
	if code != 0 || message != "" {
		output = nil
	}
	a.calls = append(a.calls, fmt.Sprintf("code %d, error %q, output %s", code, message, output))
}

func (a *account) text(t *testing.T) string {
	file, err := os.ReadFile(filepath.Join(a.dir, "test.txt"))
	require.NoError(t, err)
	return strings.Join(a.calls, "\n") + "\nlog " + a.log.String() + "\nfile " + string(file)
}

func (s sample) underSDK(t *testing.T) string {
	a := newAccount(t)
	manifest := sdk.Manifest{Wasm: []sdk.Wasm{sdk.WasmData{Data: sampleBytes(t, s.file)}}, Config: s.config}
	if s.lib != "" {
		manifest.Wasm = slices.Insert(manifest.Wasm, 0, sdk.Wasm(sdk.WasmData{Data: sampleBytes(t, s.lib), Name: s.lib}))
	}
	if s.mount != "" {
		manifest.AllowedPaths = map[string]string{strings.TrimPrefix(s.mount, "rw:") + a.dir: "/mnt"}
	}
	p := openSDK(t, manifest, wazero.NewModuleConfig().WithStdout(&a.log).WithStderr(&a.log))
	p.SetLogger(func(level sdk.LogLevel, message string) {
		fmt.Fprintf(&a.log, "%s: %s\n", strings.ToLower(level.String()), message)
	})
	for _, input := range s.inputs {
		code, output, err := p.Call(s.export, []byte(input))
		message := ""
		if err != nil && !strings.Contains(err.Error(), "exit_code") {
			message = err.Error()
		}
		a.call(int32(code), message, output)
	}
	return a.text(t)
}

// openSDK uses wazero's interpreter, which starts much sooner than its compiler.
func openSDK(t *testing.T, manifest sdk.Manifest, config wazero.ModuleConfig) *sdk.Plugin {
	sdk.SetLogLevel(sdk.LogLevelInfo)
	p, err := sdk.NewPlugin(t.Context(), manifest, sdk.PluginConfig{
		EnableWasi: true, EnableHttpResponseHeaders: true, RuntimeConfig: wazero.NewRuntimeConfigInterpreter(),
		ModuleConfig: config.WithSysWalltime().WithSysNanotime().WithSysNanosleep().WithRandSource(rand.Reader),
	}, nil)
	require.NoError(t, err)
	t.Cleanup(func() { _ = p.Close(context.Background()) })
	return p
}

func (s sample) underLamina(t *testing.T, h *sandbox.Host, engine string) string {
	a := newAccount(t)
	log := func(stream string, text []byte) {
		if !strings.HasPrefix(stream, "std") {
			a.log.WriteString(stream + ": ")
		}
		a.log.Write(text)
	}
	spec := sandbox.Spec{
		Wasm: sampleBytes(t, s.file), Format: sandbox.FormatExtism, Engine: engine, Instance: sandbox.PerRun, Log: log,
		Extism: sandbox.ExtismSpec{Config: s.config, Command: s.export == "_start"}, Limits: sandbox.Limits{Timeout: patience},
	}
	if s.lib != "" {
		spec.Linked = []sandbox.Linked{{Name: s.lib, Wasm: sampleBytes(t, s.lib)}}
	}
	if s.mount != "" {
		spec.Mounts = []sandbox.Mount{{Host: a.dir, Guest: "/mnt", Write: s.mount == "rw:"}}
	}
	p, err := h.Load(t.Context(), spec)
	require.NoError(t, err)
	defer func() { require.NoError(t, p.Close()) }()
	for _, input := range s.inputs {
		result, err := p.Invoke(t.Context(), sandbox.Call{Export: s.export, Request: []byte(input), Key: "one", Log: log})
		declined := cmp.Or(result.Declined, &sandbox.Declined{})
		if sandbox.KindOf(err) == sandbox.KindExit {
			var exit *sandbox.Error
			require.ErrorAs(t, err, &exit)
			declined.Code, err = int32(exit.ExitCode), nil
		}
		require.NoError(t, err, a.log.String())
		a.call(declined.Code, declined.Message, result.Reply)
	}
	return a.text(t)
}

func TestTheSDKsPluginsBehaveAsUnderTheSDK(t *testing.T) {
	h := newSandbox(t)
	for _, s := range samples {
		if s.export = cmp.Or(s.export, "run_test"); s.inputs == nil {
			s.inputs = []string{""}
		}
		t.Run(s.file, func(t *testing.T) {
			want := s.underSDK(t)
			require.Contains(t, want, s.want)
			for _, engine := range sandbox.Engines() {
				require.Equal(t, want, s.underLamina(t, h, engine), engine)
			}
		})
	}
}

func TestEveryOneOfTheSDKsPluginsIsAccountedFor(t *testing.T) {
	files, err := filepath.Glob(filepath.Join(wasmtest.ExtismSamples(t), "*.wasm"))
	require.NoError(t, err)
	require.NotEmpty(t, files)
	for _, file := range files {
		name := strings.TrimSuffix(filepath.Base(file), ".wasm")
		compared := slices.ContainsFunc(samples, func(s sample) bool { return s.file == name || s.lib == name })
		require.True(t, compared || elsewhere[name] != "", name)
		if elsewhere[name] == custom {
			_, err := sandbox.Inspect(sampleBytes(t, name))
			require.ErrorContains(t, err, "which the host does not offer", name)
		}
	}
}

func TestTheSDKsHTTPPlugins(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Date"] = nil
		w.Header().Set("X-Seen", r.Method+" "+r.Header.Get("X-Asked"))
		fmt.Fprint(w, "body")
	}))
	t.Cleanup(server.Close)
	request := fmt.Sprintf(`{"url":%q,"method":"put","headers":{"X-Asked":"this"}}`, server.URL)
	headers := sampleBytes(t, "http_headers")
	manifest := sdk.Manifest{Wasm: []sdk.Wasm{sdk.WasmData{Data: headers}}, AllowedHosts: []string{"127.0.0.1"}, Memory: &sdk.ManifestMemory{MaxHttpResponseBytes: -1}}
	reference := openSDK(t, manifest, wazero.NewModuleConfig())
	reference.SetLogger(func(sdk.LogLevel, string) {})
	_, want, err := reference.Call("http_get", []byte(request))
	require.NoError(t, err)
	require.Contains(t, string(want), "PUT this")

	onEngines(t, func(t *testing.T, engine string) {
		w := ht.Open(t, ht.Files{"headers.wasm": string(headers), "http.wasm": string(sampleBytes(t, "http")), "lamina.yaml": workspace(engine, fmt.Sprintf(`
  t.headers: {ref: 'extism:headers.wasm#http_get', grants: {hosts: ['%s']}}
  t.fixed: {ref: 'extism:http.wasm#run_test'}`, server.URL))})
		require.JSONEq(t, string(want), result(t, w.Run("t.headers", request)))
		// This one has an outside URL built in, so it is only ever run with no grant, and never under the SDK.
		w.Run("t.fixed", "{}").Fails(failure.Denied, "is not granted the host")
	})
}
