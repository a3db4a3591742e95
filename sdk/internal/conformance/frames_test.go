package conformance_test

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
	"github.com/lamina-run/lamina/internal/plugin"
	"github.com/lamina-run/lamina/internal/sandbox"
	"github.com/lamina-run/lamina/internal/wasmtest"
)

const meta = "[mid:00000000000a,seq:1,ts:0]"

// frames checks what a run does not show: the bytes on the wire, and frames that the host would never send.
func frames(t *testing.T, wasm []byte) {
	box, err := sandbox.New(sandbox.Options{CacheDir: wasmtest.CacheDir(t)})
	require.NoError(t, err)
	defer func() { assert.NoError(t, box.Close()) }()
	p, err := box.Load(t.Context(), sandbox.Spec{Name: "guest", Wasm: wasm, Limits: sandbox.Limits{Timeout: time.Minute}})
	require.NoError(t, err)
	send := func(t *testing.T, request string) (accp.Frame, []byte) {
		t.Helper()
		result, err := p.Invoke(t.Context(), sandbox.Call{Request: []byte(request)})
		require.NoError(t, err, request)
		reply, err := new(accp.Session).Decode(result.Reply)
		require.NoError(t, err, "%s", result.Reply)
		return reply, result.Reply
	}

	t.Run("describe", func(t *testing.T) {
		d, err := plugin.Describe(t.Context(), p)
		require.NoError(t, err)
		require.Len(t, d.Tools, 10)
		echo := d.Tools[0]
		assert.Equal(t, []any{"echo", abi.ActionWrite, "Returns its arguments.", []any{"value"}, "object"},
			[]any{echo.Name, echo.Action, echo.Description, echo.InputSchema["required"], echo.OutputSchema["type"]})
		d.Tools = nil
		assert.Equal(t, &abi.Description{Name: "conformance", Version: "1.0", Layer: true, Grants: abi.Grants{
			Dirs: []abi.Dir{{Guest: "/data", Write: true}}, Hosts: []string{"api.example.com"}, Secrets: []string{"TOKEN"},
		}}, d)
	})

	t.Run("control flags, and fields that the guest does not know", func(t *testing.T) {
		reply, _ := send(t, "@host>req:layer{layer:L|config:{flags:true}|ctx:{C0:{intent:i}}|control:{branch_to:L}|later:[1]}[mid:000000000007,seq:1,later:x]")
		got, err := abi.FromGuest.LayerResult(reply)
		require.NoError(t, err)
		assert.Equal(t, "000000000007", reply.Meta.CorrelationID)
		assert.Empty(t, got.Delta)
		assert.Equal(t, abi.Control{HaltPipeline: true, RequireHITL: true, BranchTo: "next", BypassLayers: []string{"a", "b"}}, got.Control)
		assert.Equal(t, []any{[]abi.Decision{{Code: "SEEN", Reason: "i in L after L"}}, []string{"doc:1"}}, []any{got.Decisions, got.Refs})
	})

	t.Run("bad requests get their codes", func(t *testing.T) {
		echo := func(value string) string { return "@host>req:tool{tool:echo|args:{value:" + value + "}}" + meta }
		for request, want := range map[string]accp.Code{
			"@host>req:tool{tool:absent}" + meta: accp.ToolNotFound, "@host>req:other{}" + meta: accp.InvalidIntent,
			"@host>req:tool{tool:count}[mid:00000000000a,seq:2]": accp.SequenceGap, "@host>req:tool{tool:count}": accp.ParseError,
			"": accp.ParseError, echo("1") + "\n": accp.ParseError, echo("{b:1,a:1,b:2}"): accp.ParseError, echo("{a:1,_x_a:2}"): accp.ParseError,
			echo("a b"): accp.ParseError, echo(`a\b`): accp.ParseError, echo("007"): accp.InvalidType, echo(`"1e"n`): accp.InvalidType,
			echo(`"%ED%A0%80"`): accp.InvalidType, echo(`"%C0%80"`): accp.InvalidType, echo(`"%F4%90%80%80"`): accp.InvalidType, echo("{_x__FF:1}"): accp.InvalidType,
		} {
			reply, wire := send(t, request)
			code, _ := reply.Params.Get("code")
			assert.Equal(t, string(want), code, "%q got %s", request, wire)
		}
	})

	t.Run("damaged frames are read and written as the host's codec does", func(t *testing.T) {
		r := rand.New(rand.NewPCG(5, 6))
		const damage = "\"\"%_\\{}[]:,~|@n0-.e AF\x00\x80"
		accepted := 0
		const rounds = 1500
		for range rounds {
			value := written(t, randomValue(r, 2))
			for range r.IntN(3) {
				at := r.IntN(len(value) + 1)
				value = slices.Replace(value, at, min(len(value), at+r.IntN(2)), []byte{damage[r.IntN(len(damage))]}[:r.IntN(2)]...)
			}
			request := "@host>req:tool{tool:echo|args:{value:[" + string(value) + "]}}" + meta
			reply, wire := send(t, request)
			var want abi.Message
			f, err := accp.Decode([]byte(request))
			if err == nil {
				want, err = abi.FromGuest.Request(f)
			}
			if err != nil && abi.AsError(err, "").Code == accp.RefNotFound {
				continue // Damage can leave a $reference, which the host never sends.
			} else if err != nil {
				require.Equal(t, accp.Fail, reply.Intent, "%s is refused by the host: %v", request, err)
				continue
			}
			accepted++
			require.Contains(t, string(wire), "res:"+string(written(t, want.(abi.ToolRequest).Args)), request)
		}
		assert.InDelta(t, rounds*2/3, accepted, rounds/5, "both outcomes are tried often")
	})
}

// written returns a value as the host's codec spells it.
func written(t *testing.T, v any) []byte {
	wire, err := accp.Encode(accp.Frame{Agent: "a", Intent: accp.Done, Operation: "x", Params: accp.Params{{Key: "v", Value: v}}, Meta: accp.Meta{MessageID: "000000000001", Sequence: 1}})
	require.NoError(t, err)
	return wire[len("@a>done:x{v:"):bytes.LastIndex(wire, []byte("}[mid:"))]
}
