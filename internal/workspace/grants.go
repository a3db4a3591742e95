package workspace

import (
	"os"
	"path"
	"path/filepath"
	"slices"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/internal/conf"
	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/egress"
	"github.com/lamina-run/lamina/internal/sandbox"
)

// mounts returns the folders and files that can be granted, and records why any other cannot.
func (l *loader) mounts(grants config.Grants) []sandbox.Mount {
	var mounts []sandbox.Mount
	for i, m := range slices.Concat(grants.Dirs, grants.Files) {
		if m.Host == "" || !path.IsAbs(m.Guest) {
			continue // Already reported.
		}
		host := resolve(l.path(m.Host))
		switch info, err := os.Stat(host); {
		case err != nil:
			l.report.Fault(m.At("host"), "%s cannot be granted, because it does not exist; make it, or correct the path, which starts from the workspace", m.Host)
		case i >= len(grants.Dirs) && info.IsDir():
			l.report.Fault(m.At("host"), "%s is a folder; list it under dirs", m.Host)
		case l.exposes(host, m.Write) != "":
			l.report.Fault(m.At("host"), "granting %s would let the plugin reach %s; grant a folder that holds only its data", m.Host, l.exposes(host, m.Write))
		case !m.Write && l.writableThrough(grants, host) != nil:
			l.report.Fault(m.At("host"), "%s cannot be read-only, because it lies inside the writable %s; move it out of there", m.Host, l.writableThrough(grants, host).Host)
		default:
			mounts = append(mounts, sandbox.Mount{Host: host, Guest: m.Guest, Write: m.Write, QuotaBytes: m.QuotaBytes})
		}
	}
	return mounts
}

// writableThrough returns a writable folder among grants that holds host, or nil.
func (l *loader) writableThrough(grants config.Grants, host string) *config.Mount {
	for _, m := range grants.Dirs {
		if m.Write && Within(host, resolve(l.path(m.Host))) {
			return m
		}
	}
	return nil
}

// exposes names what a plugin could raise its own authority with, if it were given host.
func (l *loader) exposes(host string, write bool) string {
	guarded := map[string]string{StateDir: "the ledger and its key in " + StateDir}
	for name, s := range l.config.Secrets {
		if s.File != "" {
			guarded[s.File] = "the file of secret " + name
		}
	}
	if write {
		guarded[config.FileName], guarded[StacksDir] = config.FileName, "the stacks"
		for _, file := range l.stackFiles {
			guarded[file] = "the stacks"
		}
		for _, entry := range l.plugins() {
			if entry.Target.IsModule() {
				for _, file := range l.moduleFiles(entry.Target.Name) {
					guarded[file] = "the module " + entry.Target.Name
				}
			}
		}
	}
	for _, name := range config.Names(guarded) {
		target := resolve(l.path(name))
		// A link on the way to it could be replaced, too.
		relinks := write && slices.ContainsFunc(linksTo(l.path(name), maxLinks), func(link string) bool { return Within(link, host) })
		if Within(target, host) || Within(host, target) || relinks {
			return guarded[name]
		}
	}
	return ""
}

// resolve follows symbolic links as far as the path exists.
func resolve(p string) string {
	if resolved, err := filepath.EvalSymlinks(p); err == nil {
		return resolved
	}
	if parent := filepath.Dir(p); parent != p {
		return filepath.Join(resolve(parent), filepath.Base(p))
	}
	return p
}

// maxLinks is as many as an operating system follows.
const maxLinks = 40

// linksTo returns where each symbolic link lies that is followed on the way to p.
func linksTo(p string, depth int) []string {
	parent := filepath.Dir(p)
	if parent == p || depth == 0 {
		return nil
	}
	links := linksTo(parent, depth)
	if target, err := os.Readlink(p); err == nil {
		if parent = resolve(parent); !filepath.IsAbs(target) {
			target = filepath.Join(parent, target)
		}
		links = append(append(links, filepath.Join(parent, filepath.Base(p))), linksTo(target, depth-1)...)
	}
	return links
}

// Within reports whether p is dir or lies under it. It follows no links.
func Within(p, dir string) bool {
	rel, err := filepath.Rel(dir, p)
	return err == nil && filepath.IsLocal(rel)
}

func (l *loader) hosts(grants config.Grants) []*egress.Grant {
	var hosts []*egress.Grant
	for _, h := range grants.Hosts {
		if g, err := egress.ParseGrant(h); err == nil {
			hosts = append(hosts, g)
		} else {
			l.report.Fault(h.Pos(), "%v", err)
		}
	}
	return hosts
}

// warnUngranted points out what a plugin asks for and has not been given.
func (l *loader) warnUngranted(name string, pos conf.Pos, grants config.Grants, d *abi.Description) {
	if d == nil {
		return
	}
	for _, want := range d.Grants.Dirs {
		if !slices.ContainsFunc(slices.Concat(grants.Dirs, grants.Files), func(m *config.Mount) bool { return path.Clean(m.Guest) == path.Clean(want.Guest) }) {
			l.report.Warn(pos, "%s asks for a folder at %q, which grants.dirs does not give it", name, want.Guest)
		}
	}
	if len(d.Grants.Hosts) > 0 && len(grants.Hosts) == 0 {
		l.report.Warn(pos, "%s asks for the hosts %q, and has no grants.hosts", name, d.Grants.Hosts)
	}
	for _, want := range d.Grants.Secrets {
		if !slices.Contains(grants.Secrets, want) && !slices.ContainsFunc(grants.Hosts, func(h *config.Host) bool { return h.Secret == want }) {
			l.report.Warn(pos, "%s asks for the secret %q, which grants.secrets does not give it", name, want)
		}
	}
}
