package ledger

import (
	"crypto/sha256"
	"math/bits"

	"golang.org/x/mod/sumdb/tlog"
)

// tree is the right edge of a Merkle tree: the root of each complete subtree,
// largest first. That is all it takes to append a leaf or compute the root.
type tree struct {
	size     int64
	frontier []tlog.Hash
}

func (t *tree) push(leaf tlog.Hash) {
	n := len(t.frontier)
	for carry := t.size; carry&1 == 1; carry >>= 1 {
		n--
		leaf = tlog.NodeHash(t.frontier[n], leaf)
	}
	t.frontier = append(t.frontier[:n], leaf)
	t.size++
}

func (t *tree) root() tlog.Hash {
	if t.size == 0 {
		return sha256.Sum256(nil)
	}
	root := t.frontier[len(t.frontier)-1]
	for i := len(t.frontier) - 2; i >= 0; i-- {
		root = tlog.NodeHash(t.frontier[i], root)
	}
	return root
}

func (t *tree) marshal() []byte {
	data := make([]byte, 0, len(t.frontier)*tlog.HashSize)
	for _, h := range t.frontier {
		data = append(data, h[:]...)
	}
	return data
}

func unmarshalTree(size int64, data []byte) (tree, bool) {
	if len(data) != bits.OnesCount64(uint64(size))*tlog.HashSize {
		return tree{}, false
	}
	t := tree{size: size}
	for ; len(data) > 0; data = data[tlog.HashSize:] {
		t.frontier = append(t.frontier, tlog.Hash(data))
	}
	return t, true
}
