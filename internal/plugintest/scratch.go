package plugintest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/stack"
	"github.com/lamina-run/lamina/internal/textfile"
	"github.com/lamina-run/lamina/internal/workspace"
)

// Names within the scratch workspace.
const (
	principalID = "local"
	stackID     = "plugin-test"
	ownProfile  = "plugin-under-test"
)

// maxCopyBytes bounds the copy of a writable grant.
const maxCopyBytes = 256 << 20

// stage is a scratch workspace, loaded.
type stage struct {
	// recipe is all that it was made from. It is empty once a case may have written to its folders.
	recipe string
	dir    string
	gen    *workspace.Generation
}

// blueprint is a scratch workspace before it is written.
type blueprint struct {
	Files map[string]any
	// Secrets holds the contents of secrets' files, and Copies the originals of writable grants.
	Secrets, Copies map[string]string
}

// subject is the tool or layer that a case runs.
type subject struct {
	gen  *workspace.Generation
	tool *gateway.Tool
	node *stack.Node
	// origin says whose grants and limits apply.
	origin string
}

// prepare loads the workspace that a case needs, unless the last case's will do.
func (r *runner) prepare(ctx context.Context, c *testCase) (*subject, error) {
	e, err := r.suite.entryFor(c)
	if err != nil {
		return nil, err
	}
	plan := r.plan(e, c)
	recipe, err := json.Marshal(plan)
	if err != nil {
		return nil, err
	}
	if r.stage.recipe != string(recipe) {
		if err := r.load(ctx, plan); err != nil {
			return nil, r.blame(err, c)
		}
		if len(plan.Copies) == 0 {
			r.stage.recipe = string(recipe)
		}
	}
	s := &subject{gen: r.stage.gen, origin: "no entry in the workspace"}
	if e.keys != nil {
		s.origin = "the entry " + e.name + " at " + e.pos.String()
	}
	var own []string
	for _, name := range s.gen.Gateway.Names() {
		if t := s.gen.Gateway.Tool(name); t.Entry.Target.IsModule() {
			own = append(own, name)
		} else {
			t.Handler = mockHandler{r.world, name}
		}
	}
	if c.isLayer {
		s.node = s.gen.Stacks[stackID].Node(e.name)
		return s, nil
	}
	want := r.suite.subjectName(c)
	for _, name := range own {
		if name == want || name == e.name+"."+want || name == e.name || want == "" && len(own) == 1 {
			s.tool = s.gen.Gateway.Tool(name)
			return s, nil
		}
	}
	for i := range own {
		own[i] = strings.TrimPrefix(own[i], e.name+".")
	}
	return nil, conf.Faults{{Pos: c.At("tool"), Message: conf.UnknownName("the module has no tool", want, own)}}
}

// blame moves the loader's faults from the scratch files to the case.
func (r *runner) blame(err error, c *testCase) error {
	faults, ok := errors.AsType[conf.Faults](err)
	if !ok {
		return err
	}
	plain := strings.NewReplacer(filepath.ToSlash(r.module), r.suite.space.show(r.suite.ref.Name),
		"add #NAME to the ref", "say which tool is meant", "; list it under tools in "+config.FileName, "", "; a layer is used in a stack", "; for its layer, give the case a context")
	for i, f := range faults {
		faults[i] = conf.Fault{Pos: c.At("tool"), Message: plain.Replace(f.Message)}
	}
	return faults
}

func (r *runner) plan(e *entry, c *testCase) *blueprint {
	b := &blueprint{Files: map[string]any{}, Secrets: map[string]string{}, Copies: map[string]string{}}
	keys, secrets := r.terms(e, c), map[string]any{}
	keys["ref"], keys["profile"], keys["grants"] = r.refFor(e, c), ownProfile, r.grants(b, e, c, secrets)

	// Every mock of the file is registered, so that its cases can share a workspace.
	tools, profiles := map[string]any{}, map[string]any{}
	authority := map[string]any{}
	profiles[ownProfile] = authority
	mocks := slices.Clone(r.suite.file.Mocks)
	for _, other := range r.suite.file.Cases {
		mocks = append(mocks, other.Mocks...)
	}
	for _, m := range mocks {
		if tools[m.Tool] = map[string]any{"ref": "builtin:mock", "action": abi.ActionRead}; m.As != "" {
			profiles[m.As] = authority
		}
	}
	if c.isLayer {
		keys["id"] = e.name
		b.Files[workspace.StacksDir+"/test.json"] = map[string]any{"stack_id": stackID, "version": "1", "mode": stack.Pipeline, "layers": []any{
			map[string]any{"id": "L1." + stackID, "ref": "builtin:" + stack.BuiltinIdentity},
			map[string]any{"id": "L3." + stackID, "ref": "builtin:" + stack.BuiltinPolicy},
			keys,
		}}
	} else {
		tools[e.name] = keys
	}
	authority["tools"], authority["max_tool_calls"] = append(config.Names(tools), e.name+".*"), 1_000_000
	top := r.suite.space.top
	b.Files[config.FileName] = map[string]any{
		"principals": map[string]any{principalID: authority}, "profiles": profiles, "tools": tools, "secrets": secrets,
		"limits": top["limits"], "engine": top["engine"],
	}
	return b
}

// grants rewrites the plugin's grants so that a case changes no file, reaches no host and reads no real secret.
func (r *runner) grants(b *blueprint, e *entry, c *testCase, secrets map[string]any) map[string]any {
	f, given, base := r.suite.file, e.Grants, r.suite.space.dir
	if f.Grants != nil {
		given, base = *f.Grants, r.suite.dir
	}
	grants := map[string]any{"secrets": given.Secrets}
	for key, mounts := range map[string][]*config.Mount{"dirs": given.Dirs, "files": given.Files} {
		list := []any{}
		for i, m := range mounts {
			mount := map[string]any{"host": from(base, m.Host), "guest": m.Guest, "write": m.Write}
			if copied := filepath.Join(key+strconv.Itoa(i), "copy"); m.Write {
				b.Copies[copied], mount["host"] = from(base, m.Host), copied
			}
			if m.QuotaBytes > 0 {
				mount["quota_bytes"] = m.QuotaBytes
			}
			list = append(list, mount)
		}
		grants[key] = list
	}
	names := slices.Clone(given.Secrets)
	if len(given.Hosts) > 0 && r.url != "" {
		h := given.Hosts[0]
		host := map[string]any{"host": r.url, "methods": h.Methods}
		if h.Secret != "" {
			host["secret"], host["header"], names = h.Secret, h.Header, append(names, h.Secret)
		}
		if h.Has("prefix") {
			host["prefix"] = h.Prefix
		}
		grants["hosts"] = []any{host}
	}
	for i, name := range names {
		path := "secret" + strconv.Itoa(i)
		secrets[name], b.Secrets[path] = map[string]any{"file": path}, cmp.Or(c.Secrets[name], f.Secrets[name])
	}
	return grants
}

func (r *runner) load(ctx context.Context, b *blueprint) (err error) {
	if err := r.stage.close(); err != nil {
		return err
	}
	dir := filepath.Join(r.scratch, "workspace")
	r.stage = stage{dir: dir}
	if err := os.MkdirAll(filepath.Join(dir, workspace.StacksDir), 0o700); err != nil {
		return err
	}
	files := maps.Clone(b.Secrets)
	for name, content := range b.Files {
		text, _ := json.Marshal(content) // It was encoded once already, as the recipe.
		files[name] = string(text)
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			return err
		}
	}
	for name, original := range b.Copies {
		if err := copyGrant(filepath.Join(dir, name), original); err != nil {
			return fmt.Errorf("copying the writable grant %s, so that no case changes it: %w", r.suite.space.show(original), err)
		}
	}
	unused := func(context.Context, *plugin.Host, abi.ToolRequest) (any, error) { return nil, errors.ErrUnsupported }
	r.stage.gen, err = workspace.Load(ctx, dir, workspace.Options{Sandbox: r.sandbox, Tools: map[string]plugin.ToolFunc{"mock": unused}})
	return err
}

func (s *stage) close() (err error) {
	if s.gen != nil {
		err = s.gen.Close()
	}
	err = errors.Join(err, os.RemoveAll(s.dir))
	*s = stage{}
	return err
}

func copyGrant(to, original string) error {
	original, err := filepath.EvalSymlinks(original)
	if err != nil {
		return err
	}
	var size int64
	err = filepath.WalkDir(original, func(_ string, e fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := e.Info()
		if err != nil {
			return err
		}
		if size += info.Size(); size > maxCopyBytes {
			return fmt.Errorf("it is larger than %d MiB; grant a small fixture in the cases file", maxCopyBytes>>20)
		}
		return nil
	})
	if err == nil {
		err = os.MkdirAll(filepath.Dir(to), 0o700)
	}
	if err != nil {
		return err
	}
	if isDir(original) {
		return os.CopyFS(to, os.DirFS(original))
	}
	data, err := textfile.ReadBytes(original, maxCopyBytes)
	if err != nil {
		return err
	}
	return os.WriteFile(to, data, 0o600)
}
