package ingress_test

import (
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	"github.com/lamina-run/lamina/internal/config"
	"github.com/lamina-run/lamina/internal/ingress"
	"github.com/lamina-run/lamina/internal/jsonv"
	"github.com/lamina-run/lamina/internal/jsonv/jsontest"
)

var parser = ingress.Parser{Limits: config.Limits{TaskBytes: 1000, Nesting: 6}}

const header = `"v":"1","id":"task-0001","ts":"2026-01-01T00:00:00Z","type":"task","from":"a","to":"b","intent":"do.it","corr":"corr-0001","priority":"low"`

// read describes each task of a stream as "intent payload", or by its fault.
func read(t *testing.T, r io.Reader) []string {
	var got []string
	for task, err := range parser.Batch("in", r) {
		require.NoError(t, err)
		require.NoError(t, task.Validate())
		if task.Fault != nil {
			got = append(got, task.Fault.Error())
		} else {
			got = append(got, task.Intent+" "+string(jsonv.Append(nil, task.Payload)))
		}
	}
	return got
}

func TestFormsOfInput(t *testing.T) {
	for text, want := range map[string][]string{
		"{" + header + `,"payload":{"a":1}}`:                             {`do.it {"a":1}`},
		`{"intent":"do.it","payload":{"a":1}}`:                           {`do.it {"a":1}`},
		`{"intent":"do.it","a":1}`:                                       {`do.it {"a":1}`},
		`{"id":7,"type":"alert","payload":"x"}`:                          {`event.received {"id":7,"payload":"x","type":"alert"}`},
		"[urgent] the disk\n\nis full\n":                                 {`chat.message {"text":"[urgent] the disk\n\nis full"}`},
		"{\n  \"a\": [\n    {\"b\": 1}\n\n  ]\n}\n{\n\"c\": [\n{}\n]\n}": {`event.received {"a":[{"b":1}]}`, `event.received {"c":[{}]}`},
		" \n\n": nil,
	} {
		assert.Equal(t, want, read(t, strings.NewReader(text)), text)
	}
}

func TestAMalformedLineDoesNotDisturbTheOthers(t *testing.T) {
	for line, want := range map[string]string{
		`{"a":1`:              "invalid JSON",
		`{"a":[1,`:            "invalid JSON",
		`{"a":"open`:          "invalid JSON",
		`{`:                   "invalid JSON",
		`{"a":1,"a":2}`:       "given twice",
		`not json`:            "not a JSON object",
		`[{"a":1}]`:           "must be a JSON object, not an array",
		"{\"a\":\"caf\xe9\"}": "not UTF-8",
		`{"a":[[[[[[1]]]]]]}`: "limits.nesting",
		`{"a":"` + strings.Repeat("x", 200_000) + `"}`: "limits.task_bytes",
		"{" + header + "}":              `"payload" is missing`,
		`{"v":1,"intent":"do.it"}`:      `"v" must be a string`,
		`{"intent":"aocl.run.summary"}`: "the host's own records",
		`{"intent":"do.it","payload":{},"type":"result","reply_to":"task-0001"}`:    "only a task can be run",
		`{"intent":"do.it","payload":{},"corr":"` + strings.Repeat("c", 300) + `"}`: `"corr" is longer`,
		`{"intent":"do.it","payload":{},"requires":{"human_approval":"yes"}}`:       "requires.human_approval",
	} {
		const good = `{"intent":"ok.fine"}`
		got := read(t, strings.NewReader(line+"\n"+good+"\n\n"+line+"\n"+good))
		require.Len(t, got, 4, line)
		assert.Equal(t, []string{"ok.fine {}", "ok.fine {}"}, []string{got[1], got[3]})
		assert.Regexp(t, `^in:1: .*`+want, got[0])
		assert.Regexp(t, `^in:4: .*`+want, got[2])
	}
}

func TestBatchesReadTheSameHoweverTheyWereSaved(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 5))
	for range 200 {
		var want []string
		text := ""
		for range 1 + random.IntN(4) {
			payload := string(jsonv.Append(nil, jsontest.Object(random, 2)))
			want = append(want, "do.it "+payload)
			text += `{"intent":"do.it","payload":` + payload + "}" + []string{"\n", "\r\n", "\r", "\n \r\n\n", "\n\uFEFF"}[random.IntN(5)]
		}
		if random.IntN(2) == 0 {
			text, _ = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(text)
		}
		require.Equal(t, want, read(t, iotest.OneByteReader(strings.NewReader(text))))
	}
}

func TestAReadErrorIsReported(t *testing.T) {
	var last error
	for _, err := range parser.Batch("in", io.MultiReader(strings.NewReader("some text"), iotest.ErrReader(errors.New("gone")))) {
		last = err
	}
	assert.EqualError(t, last, "in: gone")
}

func FuzzBatch(f *testing.F) {
	f.Add("{" + header + `,"payload":{}}` + "\n{\n \"a\": [\n")
	f.Add("text\r\n{}")
	f.Fuzz(func(t *testing.T, text string) {
		require.LessOrEqual(t, len(read(t, strings.NewReader(text))), len(text))
	})
}
