package accp

import (
	"errors"
	"math/rand/v2"
	"strconv"
	"strings"
	"time"
)

// Frames that are dropped with these errors get no error frame in answer.
var (
	ErrExpired   = errors.New("frame arrived after its ttl")
	ErrCancelled = errors.New("frame belongs to a cancelled request")
)

// Session is one side of a conversation. It numbers the frames that it sends
// and holds those it receives to the delivery rules of section 3.7. Each side
// counts from seq 1. The zero value is ready and allocates nothing.
//
// A Session is not safe for concurrent use, since frames must be sent in the
// order of their numbers. It remembers every mid it accepts, so its owner bounds its life.
type Session struct {
	Codec Codec
	// Agent and ID go into outgoing frames that have no agent id or sid of their own.
	Agent, ID string
	// Now is the clock; nil is time.Now.
	Now func() time.Time

	sent, received  int64
	firstID         uint64
	seen, cancelled idSet
}

// Append stamps f, encodes it at the end of dst and returns the result. A
// frame that cannot be encoded uses up no sequence number.
func (s *Session) Append(dst []byte, f *Frame) ([]byte, error) {
	s.stamp(f)
	dst, err := s.Codec.Append(dst, *f)
	if err == nil {
		s.commit(f)
	}
	return dst, err
}

// Decode is [Codec.Decode] followed by Accept. A frame that only Accept
// refuses is returned with the error, so that an answer can cite it.
func (s *Session) Decode(data []byte) (Frame, error) {
	f, err := s.Codec.Decode(data)
	if err != nil {
		return f, err
	}
	return f, s.Accept(f)
}

// Stamp gives f the next mid and seq and the time, for a caller that encodes it itself.
func (s *Session) Stamp(f *Frame) {
	s.stamp(f)
	s.commit(f)
}

func (s *Session) stamp(f *Frame) {
	if s.firstID == 0 {
		s.firstID = rand.Uint64() | 1
	}
	// Counting from a random start cannot repeat within a session. The bit above the 48 keeps leading zeros.
	id := (s.firstID+uint64(s.sent))&(1<<48-1) | 1<<48
	f.Meta.MessageID = strconv.FormatUint(id, 16)[1:]
	f.Meta.Sequence = s.sent + 1
	f.Meta.Timestamp = max(s.now(), 0)
	if f.Agent == "" {
		f.Agent = s.Agent
	}
	if f.Meta.SessionID == "" {
		f.Meta.SessionID = s.ID
	}
}

func (s *Session) commit(f *Frame) {
	s.sent++
	if f.Intent == Cancel && f.Meta.CorrelationID != "" {
		s.cancelled.add(f.Meta.CorrelationID)
	}
}

func (s *Session) now() int64 {
	if s.Now != nil {
		return s.Now().Unix()
	}
	return time.Now().Unix()
}

// Accept admits the peer's next frame. It returns [ErrExpired], [ErrCancelled],
// or an *[Error] with the code [Duplicate] or [SequenceGap] for one that must not be processed.
func (s *Session) Accept(f Frame) error {
	m := &f.Meta
	if s.Codec.Lenient && m.Sequence == 0 {
		m.Sequence = s.received + 1
	}
	err := s.admit(m)
	switch {
	// Expiry outranks every other fault, since it must draw no answer.
	case m.TTL > 0 && s.now()-m.Timestamp > m.TTL:
		return ErrExpired
	case err != nil:
		return err
	case f.Intent == Cancel && m.CorrelationID == "":
		return fault(InvalidType, "cancel needs the cid of the request to stop")
	case f.Intent == Cancel:
		s.cancelled.add(m.CorrelationID)
	case s.Cancelled(m.CorrelationID) || s.Cancelled(m.CausationID):
		// Whatever this frame causes is part of the same chain.
		s.cancelled.add(m.MessageID)
		return ErrCancelled
	}
	return nil
}

// admit takes the frame's place in the sequence, which a frame that is then dropped also does.
func (s *Session) admit(m *Meta) error {
	switch next := s.received + 1; {
	case s.seen.has(m.MessageID):
		return fault(Duplicate, "mid "+excerpt(m.MessageID)+" was already received")
	case m.Sequence >= 1 && m.Sequence < next:
		return fault(Duplicate, "seq "+strconv.FormatInt(m.Sequence, 10)+" was already received")
	case m.Sequence != next:
		return fault(SequenceGap, "expected seq "+strconv.FormatInt(next, 10)+", got "+strconv.FormatInt(m.Sequence, 10))
	}
	s.received++
	s.seen.add(m.MessageID)
	return nil
}

// Cancelled reports whether either side has cancelled the request chain cid.
func (s *Session) Cancelled(cid string) bool { return s.cancelled.has(cid) }

// idSet needs no map for the usual session, which receives one frame.
type idSet struct {
	first string
	rest  map[string]struct{}
}

func (s *idSet) has(id string) bool {
	_, ok := s.rest[id]
	return id != "" && (ok || id == s.first)
}

func (s *idSet) add(id string) {
	id = strings.Clone(id) // A decoded id would keep its whole frame alive.
	switch {
	case s.first == "":
		s.first = id
	case s.rest == nil:
		s.rest = map[string]struct{}{id: {}}
	default:
		s.rest[id] = struct{}{}
	}
}
