package abi_test

import (
	"encoding/json"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/lamina-run/lamina/abi"
	"github.com/lamina-run/lamina/abi/accp"
)

func manual(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("../docs/abi.md")
	require.NoError(t, err)
	return strings.ReplaceAll(string(text), "\r", "")
}

// Each accp block of the manual is one invocation, so it must also keep the session rules.
func TestManualsFramesAreValidAndCoverEveryShape(t *testing.T) {
	text := manual(t)
	kinds, frames := map[string]bool{}, 0
	for _, block := range regexp.MustCompile("(?s)```accp\n(.*?)\n```").FindAllStringSubmatch(text, -1) {
		var sessions [2]accp.Session
		for line := range strings.SplitSeq(block[1], "\n") {
			from := abi.FromGuest
			if strings.HasPrefix(line, "@"+abi.HostAgent+">") {
				from = abi.FromHost
			}
			f, err := sessions[from].Decode([]byte(line))
			require.NoError(t, err, line)
			_, err = read(from, f)
			require.NoError(t, err, line)
			wire, err := accp.Encode(f)
			require.NoError(t, err)
			assert.Equal(t, line, string(wire))
			kinds[string(f.Intent)+":"+f.Operation] = true
			frames++
		}
	}
	assert.Len(t, kinds, 13)
	assert.Equal(t, strings.Count(text, "\n@"), frames, "a frame is outside an accp block")
}

func TestManualsValueTableIsWhatTheCodecDoes(t *testing.T) {
	_, table, _ := strings.Cut(manual(t), "| JSON | In a frame |")
	table, _, _ = strings.Cut(table, "\n\n")
	rows := regexp.MustCompile("(?m)^\\| `(.+?)` \\| `(.+?)` \\|").FindAllStringSubmatch(table, -1)
	require.Greater(t, len(rows), 10)
	for _, row := range rows {
		value, err := accp.Codec{}.DecodeValue([]byte(row[2]))
		require.NoError(t, err, row[0])
		text, err := json.Marshal(value)
		require.NoError(t, err)
		assert.Equal(t, row[1], string(text))
		wire, err := accp.Codec{}.AppendValue(nil, value)
		require.NoError(t, err)
		assert.Equal(t, row[2], string(wire))
	}
}
