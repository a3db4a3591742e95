// Package bundle is AOCL's context bundle: seven partitions, the deltas that
// change them, and the rules for what a layer may see and change.
//
// A Bundle never changes. Applying a delta copies only the objects on the way
// to each change, so parallel branches share everything else.
package bundle

import (
	"crypto/sha256"
	"sync"

	"github.com/lamina-run/lamina/internal/jsonv"
)

// Partitions are the bundle's keys, in order.
var Partitions = [...]string{"C0", "C1", "C2", "C3", "C4", "C5", "C6"}

var longNames = [...]string{"Event", "Identity", "Task", "Memory", "Policy", "Execution", "Audit"}

// LongName returns the word that may follow a partition in a path, as in C5.Execution.mode.
func LongName(partition string) string {
	if i := index(partition); i >= 0 {
		return longNames[i]
	}
	return ""
}

func index(partition string) int {
	if len(partition) == 2 && partition[0] == 'C' && partition[1] >= '0' && partition[1] <= '6' {
		return int(partition[1] - '0')
	}
	return -1
}

// Bundle is the context at one point of a run.
type Bundle struct {
	parts      [len(Partitions)]*partition
	digestOnce sync.Once
	digest     string
}

type partition struct {
	members map[string]any
	sumOnce sync.Once
	sum     [sha256.Size]byte
}

// Empty returns a bundle with nothing in its partitions.
func Empty() *Bundle {
	b, empty := &Bundle{}, &partition{members: map[string]any{}}
	for i := range b.parts {
		b.parts[i] = empty
	}
	return b
}

// Get returns the value at path, which starts with a partition.
func (b *Bundle) Get(path ...string) (any, bool) {
	return jsonv.Get(b.parts[index(path[0])].members, path[1:]...)
}

// Value is Get for a caller that treats absent and null alike.
func (b *Bundle) Value(path ...string) any {
	v, _ := b.Get(path...)
	return v
}

// Object returns the object at path, or nil.
func (b *Bundle) Object(path ...string) map[string]any {
	object, _ := b.Value(path...).(map[string]any)
	return object
}

// Text returns the string at path, or "".
func (b *Bundle) Text(path ...string) string {
	s, _ := b.Value(path...).(string)
	return s
}

// All returns every partition under its name.
func (b *Bundle) All() map[string]any {
	all := make(map[string]any, len(b.parts))
	for i, p := range b.parts {
		all[Partitions[i]] = p.members
	}
	return all
}

// Digest is the SHA-256 of the seven partitions' own SHA-256 sums, so that a
// change costs only the hashing of its partition.
func (b *Bundle) Digest() string {
	b.digestOnce.Do(func() {
		var room [len(Partitions) * sha256.Size]byte
		sums := room[:0]
		for _, p := range b.parts {
			p.sumOnce.Do(func() { p.sum = jsonv.Sum(p.members) })
			sums = append(sums, p.sum[:]...)
		}
		b.digest = jsonv.DigestBytes(sums)
	})
	return b.digest
}
