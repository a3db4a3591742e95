package bundle

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/textfile"
)

// Path is a partition followed by keys.
type Path []string

func (p Path) String() string { return strings.Join(p, ".") }

// Under reports whether p is prefix or lies inside it.
func (p Path) Under(prefix Path) bool {
	return len(p) >= len(prefix) && slices.Equal(p[:len(prefix)], prefix)
}

// ParsePath reads a dotted path such as C5.mode or C5.Execution.mode.
func ParsePath(dotted string) (Path, error) {
	path := Path(strings.Split(dotted, "."))
	if index(path[0]) < 0 {
		return nil, fmt.Errorf("%q does not start with a partition, C0 to C6", textfile.Clip(dotted, 80))
	}
	if slices.Contains(path, "") {
		return nil, fmt.Errorf("%q has an empty key", textfile.Clip(dotted, 80))
	}
	if len(path) > 1 && path[1] == LongName(path[0]) {
		path = slices.Delete(path, 1, 2)
	}
	return path, nil
}

// Op is one change. A nil Value deletes.
type Op struct {
	Path  Path
	Value any
	// merge says that Value is an object to merge into what is at Path.
	merge bool
}

// Delta is a list of changes, applied in order.
type Delta []Op

// Set adds a change that replaces the value at path, or deletes it if value is nil.
func (d *Delta) Set(value any, path ...string) { *d = append(*d, Op{Path: path, Value: value}) }

// Touches reports whether the delta changes anything at or under path.
func (d Delta) Touches(path ...string) bool {
	return slices.ContainsFunc(d, func(op Op) bool { return op.Path.Under(path) || Path(path).Under(op.Path) })
}

// ParseDelta reads a layer's delta. Under a bare partition the value is a JSON
// merge patch. Under a dotted path it replaces what is there, and null deletes.
// No change may end up more than maxDepth levels inside a partition's member.
func ParseDelta(patch map[string]any, maxDepth int) (Delta, error) {
	var d Delta
	for _, key := range slices.Sorted(maps.Keys(patch)) {
		path, err := ParsePath(key)
		if err != nil {
			return nil, err
		}
		if err := jsonv.Check(patch[key], maxDepth+2-len(path)); err != nil {
			return nil, fmt.Errorf("%s %w", textfile.Clip(key, 80), err)
		}
		if len(path) > maxDepth+2 {
			return nil, fmt.Errorf("%s is nested too deeply (limits.nesting)", textfile.Clip(key, 80))
		}
		if len(path) > 1 {
			d.Set(patch[key], path...)
		} else if err := d.mergePartition(path[0], patch[key]); err != nil {
			return nil, err
		}
	}
	return d, nil
}

func (d *Delta) mergePartition(name string, patch any) error {
	members, ok := patch.(map[string]any)
	if !ok {
		return fmt.Errorf("%s must be given an object, not %s", name, jsonv.Kind(patch))
	}
	for _, key := range slices.Sorted(maps.Keys(members)) {
		if key != LongName(name) {
			_, isObject := members[key].(map[string]any)
			*d = append(*d, Op{Path: Path{name, key}, Value: members[key], merge: isObject})
		} else if err := d.mergePartition(name, members[key]); err != nil {
			return err
		}
	}
	return nil
}

// JSON returns the delta in the form that ParseDelta reads. Each change passes
// through filter, which may shorten its value or hide its keys.
func (d Delta) JSON(filter func(Path, any) (Path, any)) map[string]any {
	patch := make(map[string]any, len(d))
	for _, op := range d {
		path, value := filter(op.Path, op.Value)
		if len(path) == 2 && (op.merge || path[1] == "" || strings.Contains(path[1], ".")) {
			members, ok := patch[path[0]].(map[string]any)
			if !ok {
				members = map[string]any{}
				patch[path[0]] = members
			}
			members[path[1]] = value
		} else {
			patch[path.String()] = value
		}
	}
	return patch
}

// Apply returns b with the delta applied.
func (b *Bundle) Apply(d Delta) *Bundle { return b.edit(d, (*editor).apply) }

func (b *Bundle) edit(d Delta, change func(*editor, Op)) *Bundle {
	if len(d) == 0 {
		return b
	}
	e := editor{from: b}
	for _, op := range d {
		change(&e, op)
	}
	return e.bundle()
}

// editor applies many changes while copying each object at most once.
type editor struct {
	from  *Bundle
	roots [len(Partitions)]*copied
}

// copied is an object that the editor made, and so may change.
type copied struct {
	members  map[string]any
	children map[string]*copied
}

func copyOf(v any) *copied {
	from, _ := v.(map[string]any)
	members := make(map[string]any, len(from)+2)
	maps.Copy(members, from)
	return &copied{members: members}
}

func (e *editor) get(path Path) (any, bool) {
	if root := e.roots[index(path[0])]; root != nil {
		return jsonv.Get(root.members, path[1:]...)
	}
	return e.from.Get(path...)
}

func (e *editor) apply(op Op) {
	if _, present := e.get(op.Path); op.Value == nil && !present {
		return
	}
	i := index(op.Path[0])
	if e.roots[i] == nil {
		e.roots[i] = copyOf(e.from.parts[i].members)
	}
	at, last := e.roots[i], len(op.Path)-1
	for _, key := range op.Path[1:last] {
		at = at.child(key)
	}
	at.put(op.Path[last], op.Value, op.merge)
}

func (c *copied) child(key string) *copied {
	child := c.children[key]
	if child == nil {
		child = copyOf(c.members[key])
		if c.children == nil {
			c.children = map[string]*copied{}
		}
		c.children[key], c.members[key] = child, child.members
	}
	return child
}

func (c *copied) put(key string, value any, merge bool) {
	if patch, ok := value.(map[string]any); ok && merge {
		child := c.child(key)
		for k, v := range patch {
			child.put(k, v, true)
		}
		return
	}
	delete(c.children, key)
	if value == nil {
		delete(c.members, key)
	} else {
		c.members[key] = value
	}
}

func (e *editor) bundle() *Bundle {
	b := &Bundle{parts: e.from.parts}
	for i, root := range e.roots {
		if root != nil {
			b.parts[i] = &partition{members: root.members}
		}
	}
	return b
}
