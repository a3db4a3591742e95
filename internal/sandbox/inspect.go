package sandbox

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/sandbox/wasm"
)

// Info is what a module declares. Names in it are the module's own text, not escaped.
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

// Inspect reads a module's declarations and checks them against its format, without compiling it.
func Inspect(bin []byte) (*Info, error) {
	return InspectSpec(Spec{Wasm: bin})
}

// InspectSpec is Inspect for a Spec's main module, in its format and with its linked modules.
func InspectSpec(spec Spec) (*Info, error) {
	prog, err := link(spec)
	if err != nil {
		return nil, err
	}
	bin, m, format := spec.Wasm, prog.main(), prog.format
	sum := sha256.Sum256(bin)
	info := &Info{Format: format, SHA256: hex.EncodeToString(sum[:]), Size: len(bin)}
	for _, im := range m.Imports {
		info.Imports = append(info.Imports, Symbol{im.Module, im.Name, wasm.KindFunc.String(), im.Type.String()})
	}
	for _, e := range m.Exports {
		symbol := Symbol{Name: e.Name, Kind: e.Kind.String()}
		if e.Kind == wasm.KindFunc {
			symbol.Signature = m.TypeOf(e).String()
		}
		info.Exports = append(info.Exports, symbol)
	}
	if m.Memory != nil {
		info.MemoryMin, info.MemoryMax = int64(m.Memory.Min)*wasm.PageSize, int64(m.Memory.Max)*wasm.PageSize
	}
	return info, nil
}

func parse(bin []byte) (*wasm.Module, error) {
	if len(bin) > MaxModuleBytes {
		return nil, fmt.Errorf("the module is %d bytes, and the most is %d MiB", len(bin), MaxModuleBytes>>20)
	}
	return wasm.Parse(bin)
}

// formatOf returns a module's format, which must be the wanted one if there is such.
func formatOf(m *wasm.Module, want Format) (Format, error) {
	format, err := detect(m)
	// An Extism plugin that takes and gives nothing has no need to import anything of Extism's.
	if want == FormatExtism && (format == FormatWASI || errors.Is(err, errNoFormat)) &&
		slices.ContainsFunc(extismEntries(m), func(name string) bool { return name != exportCommand }) {
		return want, nil
	}
	if err == nil && want != "" && want != format {
		noun, prefix := describeFormat(format)
		wanted, _ := describeFormat(want)
		return "", fmt.Errorf("the module is %s, not %s: start its ref with %s", noun, wanted, prefix)
	}
	return format, err
}

var errNoFormat = errors.New("the module is not a plugin: it exports neither " + exportHandle + " (a Lamina plugin) nor " +
	exportCommand + " (a WASI command), and imports nothing of Extism's")

var abiMarker = regexp.MustCompile(`^lamina(?::v(\d{1,9})$|_v(\d{1,9})_handle$)`)

// abiVersions lists the versions of the host ABI that a module's names refer to.
func abiVersions(m *wasm.Module) (versions []string) {
	note := func(name string) {
		if match := abiMarker.FindStringSubmatch(name); match != nil {
			versions = append(versions, match[1]+match[2])
		}
	}
	for _, im := range m.Imports {
		note(im.Module)
	}
	for _, e := range m.Exports {
		note(e.Name)
	}
	return versions
}

func detect(m *wasm.Module) (Format, error) {
	imports := func(match func(wasm.Import) bool) bool { return slices.ContainsFunc(m.Imports, match) }
	versions := abiVersions(m)
	_, command := m.Func(exportCommand)
	switch {
	case imports(func(im wasm.Import) bool { return im.Module == "gojs" || im.Module == "go" }):
		return "", errors.New("this is a Go build for browsers (GOOS=js): build with GOOS=wasip1 GOARCH=wasm instead")
	case slices.Contains(versions, "1"):
		return FormatLamina, nil // imports of any other version are then refused one by one
	case len(versions) > 0:
		return "", fmt.Errorf("the module is built for host ABI lamina:v%s, and this host speaks lamina:v1", versions[0])
	case imports(func(im wasm.Import) bool { return strings.HasPrefix(im.Module, "extism:host/") }):
		return FormatExtism, nil
	case imports(func(im wasm.Import) bool { return im.Module == "env" && strings.HasPrefix(im.Name, "extism_") }):
		return "", errors.New("this is a plugin for Extism before 1.0: rebuild it with a current PDK")
	case command:
		return FormatWASI, nil
	}
	return "", errNoFormat
}
