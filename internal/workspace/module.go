package workspace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/egress"
	"github.com/lamina-run/lamina/internal/extism"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/textfile"
)

// moduleFile is a module's bytes, read once: those that are pinned are those that run.
type moduleFile struct {
	wasm   []byte
	digest string
	// manifest is nil unless the file is one. Then wasm is its main module, and digest covers them all.
	manifest *extism.Manifest
}

// module is a moduleFile in the sandbox. Entries that give it the same terms share one.
type module struct {
	plugin      *sandbox.Plugin
	digest      string
	sandbox     string
	description *abi.Description
	// listTools asks an MCP-style plugin, once, and only if an entry needs to know.
	listTools func() ([]abi.ToolInfo, error)
}

func (m *module) version() string {
	if m.description == nil {
		return ""
	}
	return textfile.Clip(m.description.Version, 64)
}

// once returns the one outcome of load for a key.
func once[T any](l *loader, known map[string]func() (T, error), key string, load func() (T, error)) (T, error) {
	l.mu.Lock()
	if known[key] == nil {
		known[key] = sync.OnceValues(load)
	}
	get := known[key]
	l.mu.Unlock()
	return get()
}

var formats = map[string]sandbox.Format{config.RefWasm: sandbox.FormatLamina, config.RefWASI: sandbox.FormatWASI, config.RefExtism: sandbox.FormatExtism}

// use loads an entry's module. It returns nil after recording why it cannot.
func (l *loader) use(ctx context.Context, name string, place conf.Place, entry *config.Plugin) (*plugin.Module, *module) {
	ref, pos := entry.Target, place.At("ref")
	mounts, grants := l.mounts(entry.Grants), l.hosts(entry.Grants)
	settings := config.Object(entry.Config, "config", l.report)
	file, err := l.readModule(ref.Name)
	if err == nil && ref.Pin != "" && "sha256:"+ref.Pin != file.digest {
		err = fmt.Errorf("its digest is %s, not the one pinned; restore the module, or pin this digest if you trust it", file.digest)
	}
	var loaded *module
	if err == nil {
		loaded, err = l.loadModule(ctx, file, l.spec(entry, mounts, settings, file), name+" at "+pos.String())
	}
	if faults, ok := errors.AsType[conf.Faults](err); ok {
		for _, f := range faults {
			l.report.Fault(f.Pos, "%s", f.Message)
		}
		return nil, nil
	} else if err != nil {
		l.report.Fault(pos, "%s: %s", ref.Name, strings.TrimPrefix(err.Error(), ref.Name+": "))
		return nil, nil
	}
	l.warnUngranted(name, pos, entry.Grants, loaded.description)
	responseBytes := entry.Limits.ResponseBytes
	if file.manifest != nil {
		l.warnWishes(name, pos, entry.Grants, file.manifest.Wishes())
		responseBytes = file.manifest.ResponseBytes(responseBytes)
	}
	client := egress.New(egress.Options{Plugin: name, Grants: grants, Secrets: l.secrets, ResponseBytes: responseBytes})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.gen.clients = append(l.gen.clients, client)
	return &plugin.Module{
		Name: name, Entry: entry, Config: settings, Sandbox: loaded.plugin, Egress: client, Secrets: l.secrets, Limits: l.config.Limits,
		Writes: slices.ContainsFunc(mounts, func(m sandbox.Mount) bool { return m.Write }),
	}, loaded
}

func (l *loader) readModule(name string) (*moduleFile, error) {
	return once(l, l.files, path.Clean(name), func() (*moduleFile, error) {
		file, err := readModuleFile(l.path(name), name, l.config.Limits.ModuleBytes)
		if _, tooLarge := errors.AsType[*textfile.TooLargeError](err); tooLarge {
			return nil, fmt.Errorf("%w (limits.module_bytes)", err)
		} else if errors.Is(err, fs.ErrNotExist) {
			return nil, errors.New("there is no such file" + l.missingHint(name))
		} else if err != nil {
			return nil, err
		}
		l.note("module "+path.Clean(name), file.digest)
		return file, nil
	})
}

func readModuleFile(osPath, name string, limit int64) (*moduleFile, error) {
	if !extism.IsManifest(name) {
		wasm, err := textfile.ReadBytes(osPath, limit)
		return &moduleFile{wasm: wasm, digest: jsonv.DigestBytes(wasm)}, err
	}
	manifest, err := extism.Read(osPath, name, limit)
	if err != nil {
		return nil, err
	}
	return &moduleFile{manifest.Main, manifest.Digest, manifest}, nil
}

// moduleFiles lists the files that hold a ref's code: its own, and those that a manifest names.
func (l *loader) moduleFiles(name string) []string {
	if file, err := l.readModule(name); err == nil && file.manifest != nil {
		return append([]string{name}, file.manifest.Files...)
	}
	return []string{name}
}

func (l *loader) missingHint(name string) string {
	if info, err := os.Stat(l.path(strings.TrimSuffix(name, ".wasm"))); err == nil && info.IsDir() {
		return "; run `lamina plugin build` to build it from its source"
	}
	var siblings []string
	entries, _ := os.ReadDir(filepath.Dir(l.path(name))) // A folder that cannot be read has nothing to suggest.
	for _, entry := range entries {
		if strings.HasSuffix(entry.Name(), ".wasm") || extism.IsManifest(name) && extism.IsManifest(entry.Name()) {
			siblings = append(siblings, path.Join(path.Dir(name), entry.Name()))
		}
	}
	return cmp.Or(conf.Suggest(name, siblings), "; paths start from the workspace, and `lamina plugin build` builds the sources in plugins/")
}

func (l *loader) spec(entry *config.Plugin, mounts []sandbox.Mount, settings map[string]any, file *moduleFile) sandbox.Spec {
	own, all := entry.Limits, l.config.Limits
	spec := sandbox.Spec{
		Name: entry.Target.Name, Format: formats[entry.Target.Kind], Engine: cmp.Or(entry.Engine, l.config.Engine, sandbox.EngineWazero),
		Mounts: mounts, Args: entry.Args, Env: entry.Env, Instance: cmp.Or(entry.Instance, sandbox.PerCall),
		BreakerCooldown: time.Duration(own.BreakerCooldownMS) * time.Millisecond,
		Limits: sandbox.Limits{
			Timeout: l.timeout(entry), MemoryMB: cmp.Or(own.MemoryMB, all.PluginMemoryMB), Fuel: own.Fuel,
			OutputBytes: cmp.Or(own.OutputBytes, all.FrameBytes), HostCalls: cmp.Or(own.HostCalls, all.HostCalls),
			LogBytes: own.LogBytes, TableElements: own.TableElements, OpenFiles: own.OpenFiles, Instances: own.Instances, Keyed: own.KeyedInstances,
			VarBytes: own.VarBytes,
		},
	}
	if own.BreakerFaults != nil {
		spec.BreakerThreshold = cmp.Or(*own.BreakerFaults, -1)
	}
	if spec.Format == sandbox.FormatExtism {
		spec.Extism = l.extismSpec(entry, settings)
	}
	if file.manifest != nil {
		file.manifest.Tighten(&spec)
	}
	return spec
}

func (l *loader) loadModule(ctx context.Context, file *moduleFile, spec sandbox.Spec, entry string) (*module, error) {
	key := fmt.Sprintf("%s %#v", file.digest, spec)
	if spec.Instance != sandbox.PerCall {
		key += " " + entry // An instance that keeps state is never shared between entries.
	}
	return once(l, l.modules, key, func() (*module, error) {
		if spec.Wasm = file.wasm; file.manifest != nil {
			if spec.Format != sandbox.FormatExtism {
				return nil, errors.New("this is an Extism manifest: start its ref with extism:") //nolint:revive,staticcheck // The colon is part of a name.
			}
			spec.Linked = file.manifest.Linked
		}
		var startup plugin.Startup
		spec.Log = startup.Log
		p, err := l.Sandbox.Load(ctx, spec)
		if err != nil {
			return nil, startup.Explain(err, l.secrets.Hide)
		}
		l.mu.Lock()
		if l.gen.plugins = append(l.gen.plugins, p); spec.Instance == sandbox.PerRun {
			l.gen.perRun = append(l.gen.perRun, p)
		}
		l.mu.Unlock()
		m := &module{plugin: p, digest: file.digest, sandbox: spec.Engine + "/" + spec.Instance}
		m.listTools = sync.OnceValues(func() ([]abi.ToolInfo, error) { return plugin.MCPVersion(p).List(ctx, p, l.secrets) })
		if spec.Format == sandbox.FormatLamina {
			m.description, err = plugin.Describe(ctx, p)
		}
		return m, startup.Explain(err, l.secrets.Hide)
	})
}

// RefKind returns the kind of ref that loads a module of some format.
func RefKind(format sandbox.Format) string {
	for kind, f := range formats {
		if f == format {
			return kind
		}
	}
	return ""
}
