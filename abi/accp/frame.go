// Package accp reads and writes frames of the Agent Context Compression
// Protocol (draft-benzing-accp-00) and enforces its session rules.
//
// A value is nil, bool, string, [encoding/json.Number], []any, map[string]any
// or [Ref]. Any JSON value survives a round trip, and every frame written is
// inside the draft's grammar. Three forms carry what the grammar cannot say:
//
//	"two_words"  a quoted string: _ is a space, %XX is a byte of UTF-8
//	"1e-9"n      a number, by its JSON text
//	_x_a_2Eb     the key a.b: after _x_, _XX is a byte of UTF-8
//
// docs/abi.md specifies them in full.
package accp

// Intent says what a frame is for.
type Intent string

// The twelve core intents.
const (
	Request  Intent = "req"
	Done     Intent = "done"
	Fail     Intent = "fail"
	Wait     Intent = "wait"
	Escalate Intent = "esc"
	Compress Intent = "comp"
	Sync     Intent = "sync"
	Query    Intent = "qry"
	Ack      Intent = "ack"
	Cancel   Intent = "cancel"
	Stream   Intent = "stream"
	End      Intent = "end"
)

// Core reports whether i is one of the twelve core intents.
func (i Intent) Core() bool {
	switch i {
	case Request, Done, Fail, Wait, Escalate, Compress, Sync, Query, Ack, Cancel, Stream, End:
		return true
	}
	return false
}

// Ref names a value held elsewhere, without its dollar sign: "warm.ckpt_1.status".
type Ref string

// Frame is one message.
type Frame struct {
	Agent     string
	Intent    Intent
	Operation string
	Params    Params
	Meta      Meta
}

// Param is one of a frame's own keys with its value.
type Param struct {
	Key   string
	Value any
}

// Params keeps a frame's keys in their order on the wire.
type Params []Param

// Get returns the value of key.
func (ps Params) Get(key string) (value any, ok bool) {
	for i := range ps {
		if ps[i].Key == key {
			return ps[i].Value, true
		}
	}
	return nil, false
}

// repeated returns the index of the first key that occurs twice, or -1.
func (ps Params) repeated() int {
	if len(ps) <= 16 {
		for i := range ps {
			if _, ok := ps[:i].Get(ps[i].Key); ok {
				return i
			}
		}
		return -1
	}
	seen := make(map[string]bool, len(ps))
	for i, p := range ps {
		if seen[p.Key] {
			return i
		}
		seen[p.Key] = true
	}
	return -1
}

// Meta is a frame's envelope. A [Session] fills in the first three fields.
type Meta struct {
	MessageID     string // mid: 12 hexadecimal digits
	Sequence      int64  // seq
	Timestamp     int64  // ts: Unix seconds
	CorrelationID string // cid: the request that the frame belongs to
	CausationID   string // aid: the message that caused this one
	SessionID     string // sid
	TTL           int64  // ttl: seconds after Timestamp; 0 never expires
	Extra         Params // keys that the draft does not define
}

// Defaults for the limits of a [Codec].
const (
	DefaultMaxBytes = 8 << 20
	DefaultMaxDepth = 64
)

// Codec holds the limits for reading and writing. The zero value is strict and has the defaults.
type Codec struct {
	// MaxBytes bounds a frame's length on the wire.
	MaxBytes int
	// MaxDepth bounds the nesting of arrays and maps within one parameter.
	MaxDepth int
	// Lenient also reads the draft's own examples, several of which break its
	// grammar: wrapped lines, unescaped @ > : $ ~ inside strings, null for ~,
	// ping and pong, and a missing or free-form mid and seq. It is meant for
	// people and models, never for plugins, and changes nothing that is written.
	Lenient bool
}

func (c Codec) limits() (maxBytes, maxDepth int) {
	maxBytes, maxDepth = c.MaxBytes, c.MaxDepth
	if maxBytes <= 0 {
		maxBytes = DefaultMaxBytes
	}
	if maxDepth <= 0 {
		maxDepth = DefaultMaxDepth
	}
	return maxBytes, maxDepth
}

// Encode writes f with the default limits.
func Encode(f Frame) ([]byte, error) { return Codec{}.Encode(f) }

// Decode reads one frame strictly, with the default limits.
func Decode(data []byte) (Frame, error) { return Codec{}.Decode(data) }
