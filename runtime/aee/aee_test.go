package aee_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/jsonv/jsontest"
	"github.com/lamina-run/lamina/internal/schema"
	"github.com/lamina-run/lamina/internal/vectors"
	"github.com/lamina-run/lamina/runtime/aee"
)

func read(data []byte) (aee.Envelope, error) {
	var e aee.Envelope
	if err := e.UnmarshalJSON(data); err != nil {
		return e, err
	}
	return e, e.Validate()
}

func TestValidateAgreesWithThePublishedSchema(t *testing.T) {
	source, err := jsonv.Parse(vectors.Read(t, "aee/envelope.schema.json"), 64)
	require.NoError(t, err)
	published, err := schema.Compile(source)
	require.NoError(t, err)
	keys := []string{"v", "id", "ts", "type", "from", "to", "intent", "corr", "reply_to", "trace", "priority", "requires", "payload", "sig", "other"}
	random := rand.New(rand.NewPCG(6, 6))
	for _, name := range []string{"task", "result", "error"} {
		sample, err := jsonv.Parse(vectors.Read(t, "aee/"+name+".json"), 64)
		require.NoError(t, err)
		for i := range 600 {
			key := keys[random.IntN(len(keys))]
			changed := jsonv.With(sample.(map[string]any), key, jsontest.Value(random, 2))
			if i%5 == 0 {
				delete(changed, key)
			}
			_, err := read(jsonv.Append(nil, changed))
			require.Equal(t, published.Check(changed) == nil, err == nil, "%s: %v", jsonv.Append(nil, changed), err)
		}
	}
}

func TestUnknownFieldsAndEveryDigitAreKept(t *testing.T) {
	const text = `{"v":"1","id":"task-0001","ts":"2026-01-01","type":"task","from":"a","to":"b","intent":"do.it","corr":"corr-0001",` +
		`"reply_to":null,"trace":null,"priority":"low","requires":null,"payload":{"n":9007199254740993},"sig":null,"Payload":1,"x":[1.50]}`
	e, err := read([]byte(text))
	require.NoError(t, err)
	again, err := json.Marshal(e)
	require.NoError(t, err)
	assert.Equal(t, text, string(again))
}

func FuzzEnvelope(f *testing.F) {
	seed, _ := aee.NewTask("do.it", nil).MarshalJSON()
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		if e, err := read(data); err == nil {
			text, err := e.MarshalJSON()
			require.NoError(t, err)
			again, err := read(text)
			require.NoError(t, err)
			require.Equal(t, e, again)
		}
	})
}

func ExampleNewTask() {
	task := aee.NewTask("ops.backup.status.check", map[string]any{"cluster": "node.lan"})
	fmt.Println(task.Type, task.Validate())
	task.Priority = "now"
	fmt.Println(task.Validate())
	// Output:
	// task <nil>
	// "priority" must be low or normal or high or urgent, not "now"
}
