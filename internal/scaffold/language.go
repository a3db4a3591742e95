// Package scaffold starts and builds the plugin sources of a workspace. It
// needs no network: the SDK comes out of the binary.
package scaffold

import (
	"context"
	"embed"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// pluginsDir holds a folder of source for each plugin, and the built modules beside them.
const pluginsDir = "plugins"

// templates has LANG/*.tmpl for every plugin in a language, and LANG/KIND/*.tmpl for one kind.
// The plugins of a kind behave alike in all languages, and so share cases/KIND.
//
//go:embed templates
var templates embed.FS

// language is a toolchain that plugins can be written for. Adding one takes an
// entry in languages and a folder of templates.
type language struct {
	name string
	// owns reports whether a folder with these files is a source in the language.
	owns func(files []string) bool
	// prepare puts what a new plugin depends on into the workspace.
	prepare func(workspace string) error
	// compile builds the folder dir to the file out. All paths are absolute.
	compile func(ctx context.Context, workspace, dir, out string) error
	// serve is the line without which a source compiles to a module that is no plugin.
	serve string
}

func languages() []language {
	return []language{
		{name: "go", owns: ownsGo, prepare: installGoSDK, compile: compileGo},
		{name: "c", owns: ownsC, prepare: installCSDK, compile: compileC, serve: "LAMINA_PLUGIN(...);"},
		{name: "assemblyscript", owns: ownsAssemblyScript, prepare: installAssemblyScriptSDK, compile: compileAssemblyScript, serve: `export * from "lamina/exports";`},
	}
}

func languageNames() string {
	var names []string
	for _, l := range languages() {
		names = append(names, l.name)
	}
	return strings.Join(names, ", ")
}

func languageNamed(name string) (language, error) {
	for _, l := range languages() {
		if l.name == name {
			return l, nil
		}
	}
	return language{}, fmt.Errorf("unknown language %q; the languages are %s", name, languageNames())
}

// languageOf returns the language of the source in dir, if it has any.
func languageOf(dir string) (lang language, ok bool, err error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return lang, false, err
	}
	var files []string
	for _, entry := range entries {
		files = append(files, entry.Name())
	}
	for _, l := range languages() {
		if l.owns(files) {
			return l, true, nil
		}
	}
	return lang, false, nil
}

func hasExtension(files []string, ext string) bool {
	return slices.ContainsFunc(files, func(name string) bool { return filepath.Ext(name) == ext })
}
