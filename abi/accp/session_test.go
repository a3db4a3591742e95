package accp_test

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi/accp"
)

func clock() time.Time { return time.Unix(1000, 0) }

func TestSessionEnforcesTheDeliveryRules(t *testing.T) {
	type step struct {
		intent accp.Intent
		meta   accp.Meta
		want   string
	}
	type m = accp.Meta
	const expired, cancelled = "after its ttl", "cancelled request"
	for name, steps := range map[string][]step{
		"a repeated mid is a duplicate, however old": {
			{meta: m{MessageID: "a", Sequence: 1}}, {meta: m{MessageID: "b", Sequence: 2}}, {meta: m{MessageID: "c", Sequence: 3}},
			{meta: m{MessageID: "a", Sequence: 4}, want: "E3002"}, {meta: m{MessageID: "c", Sequence: 4}, want: "E3002"},
			{meta: m{MessageID: "d", Sequence: 4}},
		},
		"a repeated seq is a duplicate": {{meta: m{MessageID: "a", Sequence: 1}}, {meta: m{MessageID: "b", Sequence: 1}, want: "E3002"}},
		"counting starts at one":        {{meta: m{MessageID: "a"}, want: "E3003"}, {meta: m{MessageID: "a", Sequence: 2}, want: "E3003"}},
		"a frame refused for a gap can come again": {
			{meta: m{MessageID: "b", Sequence: 2}, want: "E3003: expected seq 1, got 2"},
			{meta: m{MessageID: "a", Sequence: 1}}, {meta: m{MessageID: "b", Sequence: 2}},
		},
		"an expired frame is dropped and leaves no gap": {
			{meta: m{MessageID: "a", Sequence: 1, Timestamp: 990, TTL: 10}},
			{meta: m{MessageID: "b", Sequence: 2, Timestamp: 989, TTL: 10}, want: expired},
			{meta: m{MessageID: "c", Sequence: 3, Timestamp: 1}},
			{meta: m{MessageID: "d", Sequence: 4, Timestamp: math.MaxInt64, TTL: math.MaxInt64}},
			{meta: m{MessageID: "a", Sequence: 9, Timestamp: 1, TTL: 1}, want: expired},
		},
		"cancel stops a chain and no other": {
			{intent: accp.Cancel, meta: m{MessageID: "a", Sequence: 1, CorrelationID: "job"}},
			{meta: m{MessageID: "b", Sequence: 2, CorrelationID: "job"}, want: cancelled},
			{meta: m{MessageID: "c", Sequence: 3, CausationID: "b"}, want: cancelled},
			{meta: m{MessageID: "d", Sequence: 4, CorrelationID: "other"}},
			{meta: m{MessageID: "e", Sequence: 5}},
			{intent: accp.Cancel, meta: m{MessageID: "f", Sequence: 6}, want: "E1004"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			session := accp.Session{Now: clock}
			for i, s := range steps {
				if err := session.Accept(accp.Frame{Intent: s.intent, Meta: s.meta}); s.want == "" {
					require.NoError(t, err, "step %d", i)
				} else {
					require.ErrorContains(t, err, s.want, "step %d", i)
				}
			}
		})
	}
}

func TestPeerAcceptsWhatASessionStamps(t *testing.T) {
	sender := accp.Session{Agent: "host", ID: "s1", Now: clock}
	var receiver accp.Session
	for seq := int64(1); seq <= 1000; seq++ {
		_, err := sender.Append(nil, &accp.Frame{Intent: accp.Request, Operation: "cannot be encoded"})
		require.Error(t, err)

		f := accp.Frame{Intent: accp.Request, Operation: "x"}
		wire, err := sender.Append(nil, &f)
		require.NoError(t, err)
		got, err := receiver.Decode(wire)
		require.NoError(t, err)
		require.Equal(t, "host", got.Agent)
		require.Equal(t, accp.Meta{MessageID: f.Meta.MessageID, Sequence: seq, Timestamp: 1000, SessionID: "s1"}, got.Meta)
	}
}

func TestOwnCancelDropsTheLateAnswer(t *testing.T) {
	var session accp.Session
	session.Stamp(&accp.Frame{Intent: accp.Cancel, Meta: accp.Meta{CorrelationID: "job"}})
	assert.True(t, session.Cancelled("job"))
	_, err := session.Decode([]byte("@a>done:x{}[mid:49679033e07c,seq:1,cid:job]"))
	assert.ErrorIs(t, err, accp.ErrCancelled)
}

func TestLenientSessionNumbersFramesThatHaveNoMetadata(t *testing.T) {
	session := accp.Session{Codec: accp.Codec{Lenient: true}}
	for _, wire := range []string{"@a>req:x{}", "@a>req:x{}", "@a>req:x{}[mid:m,seq:3]"} {
		_, err := session.Decode([]byte(wire))
		require.NoError(t, err)
	}
}
