// Package extism reads Extism manifests. What one means is decided by extism/go-sdk's own type;
// this package adds strict keys, the places of faults, and confinement to the manifest's folder.
package extism

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	sdk "github.com/extism/go-sdk"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/textfile"
)

const mainName = "main"

// Manifest is a manifest with its modules read and checked.
type Manifest struct {
	sdk.Manifest
	Main   []byte
	Linked []sandbox.Linked
	// Files are the paths of the modules that are not inline.
	Files []string
	// Digest covers the manifest's text and every module.
	Digest string
}

// IsManifest reports whether a ref's path names a manifest and not a module.
func IsManifest(name string) bool { return strings.EqualFold(path.Ext(name), ".json") }

// form is the keys that a manifest may have. The SDK's decoder passes over unknown ones, and
// would take a misspelt limit for none.
type form struct {
	conf.Place
	Wasm   []*entry `conf:"wasm,required"`
	Memory struct {
		MaxPages      int64 `conf:"max_pages,max=65536"`
		ResponseBytes int64 `conf:"max_http_response_bytes,min=-1"`
		VarBytes      int64 `conf:"max_var_bytes,min=-1"`
	} `conf:"memory"`
	Config       map[string]*conf.Node `conf:"config"`
	AllowedHosts []string              `conf:"allowed_hosts"`
	AllowedPaths map[string]string     `conf:"allowed_paths"`
	TimeoutMS    int64                 `conf:"timeout_ms"`
}

type entry struct {
	conf.Place
	Path    string     `conf:"path"`
	Data    string     `conf:"data"`
	URL     string     `conf:"url"`
	Headers *conf.Node `conf:"headers"`
	Method  string     `conf:"method"`
	Hash    string     `conf:"hash"`
	Name    string     `conf:"name"`
}

// Read loads the manifest at osPath, which messages call name. Its modules may have limit bytes
// together. An error in what the manifest says is a conf.Faults.
func Read(osPath, name string, limit int64) (*Manifest, error) {
	data, err := textfile.ReadBytes(osPath, limit/3*4+conf.MaxFileBytes)
	if err != nil {
		return nil, err
	}
	r := reader{dir: filepath.Dir(osPath), left: limit}
	return r.read(name, data)
}

type reader struct {
	dir    string
	left   int64
	report conf.Report
}

func (r *reader) read(name string, data []byte) (*Manifest, error) {
	root, text := conf.Parse(name, data, &r.report)
	var f form
	if conf.Decode(root, &f, &r.report); r.report.Err() == nil {
		r.check(&f)
	}
	if err := r.report.Err(); err != nil {
		return nil, err
	}
	// Only checked values reach the SDK, whose decoder takes only text as a setting.
	written := root.Value().(map[string]any)
	settings, _ := written["config"].(map[string]any)
	written["config"] = nil
	m := &Manifest{}
	if err := m.UnmarshalJSON(jsonv.Append(nil, written)); err != nil {
		r.report.Fault(f.Pos(), "%v", err)
		return nil, r.report.Err()
	}
	m.Config = Settings(settings)

	digests, main := []any{jsonv.DigestBytes(text)}, mainIndex(f.Wasm)
	for i, source := range m.Wasm {
		e := f.Wasm[i]
		wasm, err := r.module(m, source)
		if err != nil {
			r.report.Fault(e.At("path"), "%s %v", cmp.Or(e.Path, "the inline module"), err)
			continue
		}
		sum := sha256.Sum256(wasm)
		if have := hex.EncodeToString(sum[:]); e.Hash != "" && !strings.EqualFold(e.Hash, have) {
			r.report.Fault(e.At("hash"), "the module's SHA-256 is %s, not this hash; restore the module, or change the hash if you trust it", have)
		}
		if digests = append(digests, jsonv.Label(sum)); i == main {
			m.Main = wasm
		} else {
			m.Linked = append(m.Linked, sandbox.Linked{Name: e.Name, Wasm: wasm})
		}
	}
	if err := r.report.Err(); err != nil {
		return nil, err
	}
	m.Wasm, m.Digest = nil, jsonv.Digest(digests)
	return m, nil
}

// mainIndex follows the SDK: the first module that is named main or has no name, or else the last.
func mainIndex(entries []*entry) int {
	if i := slices.IndexFunc(entries, func(e *entry) bool { return e.Name == "" || e.Name == mainName }); i >= 0 {
		return i
	}
	return len(entries) - 1
}

func (r *reader) check(f *form) {
	if n := len(f.Wasm); n == 0 || n > sandbox.MaxLinked+1 {
		r.report.Fault(f.At("wasm"), "wasm must list from 1 to %d modules", sandbox.MaxLinked+1)
		return
	}
	main, taken := mainIndex(f.Wasm), map[string]bool{mainName: true}
	for i, e := range f.Wasm {
		switch _, err := base64.StdEncoding.DecodeString(e.Data); {
		case e.URL != "":
			r.report.Fault(e.At("url"), "a module is never downloaded; save it beside the manifest, and give its path and hash")
		case (e.Path == "") == (e.Data == ""):
			r.report.Fault(e.Pos(), "a module needs one of path and data")
		case err != nil:
			r.report.Fault(e.At("data"), "data is not base64: %v", err)
		}
		if i != main && (e.Name == "" || taken[e.Name]) {
			r.report.Fault(e.At("name"), "only one module can be the main one, and each other needs a name of its own")
		}
		taken[e.Name] = true
	}
}

func (r *reader) module(m *Manifest, source sdk.Wasm) (wasm []byte, err error) {
	switch source := source.(type) {
	case sdk.WasmData:
		wasm = source.Data
	case sdk.WasmFile:
		file, err := r.confine(source.Path)
		if err != nil {
			return nil, err
		}
		m.Files = append(m.Files, file)
		if wasm, err = textfile.ReadBytes(file, max(r.left, 0)); err != nil {
			if _, tooLarge := errors.AsType[*textfile.TooLargeError](err); tooLarge {
				return nil, errTooLarge
			}
			return nil, fmt.Errorf("cannot be read: %w", err)
		}
	default:
		return nil, errors.New("is neither a file nor data")
	}
	if r.left -= int64(len(wasm)); r.left < 0 {
		return nil, errTooLarge
	}
	return wasm, nil
}

var errTooLarge = errors.New("takes the manifest's modules past limits.module_bytes")

// confine resolves a module's path, so that a manifest cannot have the host read, or tell of, any other file.
func (r *reader) confine(given string) (string, error) {
	local := filepath.FromSlash(strings.ReplaceAll(given, `\`, "/"))
	root, err := os.OpenRoot(r.dir)
	if err != nil {
		return "", fmt.Errorf("cannot be read: %w", err)
	}
	defer func() { _ = root.Close() }()
	switch _, err := root.Stat(local); {
	case errors.Is(err, os.ErrNotExist) && filepath.IsLocal(local):
		return "", errors.New("does not exist; paths start from the manifest's folder")
	case err != nil || !filepath.IsLocal(local):
		return "", errors.New("is not within reach: a module must lie inside the manifest's folder, and its path start from there")
	}
	return filepath.Join(r.dir, local), nil
}

// Settings returns config as a plugin reads it: text as it is, and any other value as JSON. A null is left out.
func Settings(config map[string]any) map[string]string {
	settings := make(map[string]string, len(config))
	for key, value := range config {
		if text, ok := value.(string); ok {
			settings[key] = text
		} else if value != nil {
			settings[key] = string(jsonv.Append(nil, value))
		}
	}
	return settings
}

// Wishes returns what the manifest would allow. None of it is granted.
func (m *Manifest) Wishes() abi.Grants {
	wishes := abi.Grants{Hosts: m.AllowedHosts}
	for host, guest := range m.AllowedPaths {
		wishes.Dirs = append(wishes.Dirs, abi.Dir{Guest: guest, Write: !strings.HasPrefix(host, "ro:")})
	}
	slices.SortFunc(wishes.Dirs, func(a, b abi.Dir) int { return cmp.Compare(a.Guest, b.Guest) })
	return wishes
}
