package textfile_test

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/lamina-run/lamina/internal/textfile"
)

func TestEveryMarkedEncodingReadsTheSame(t *testing.T) {
	for name, enc := range map[string]encoding.Encoding{
		"utf-8": unicode.UTF8, "bom": unicode.UTF8BOM,
		"16le": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), "16be": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
		"16le unmarked": unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), "16be unmarked": unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		"32le": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), "32be": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	} {
		saved, err := enc.NewEncoder().Bytes([]byte("a: é😀\r\nb\rc\n"))
		require.NoError(t, err)
		text, err := textfile.Decode(saved)
		require.NoError(t, err, name)
		assert.Equal(t, "a: é😀\nb\nc\n", string(text), name)
		text, err = io.ReadAll(textfile.NewReader(bytes.NewReader(saved)))
		require.NoError(t, err)
		assert.Equal(t, "a: é😀\r\nb\rc\n", string(text), name)
	}
}

func TestACodePageIsRefusedWithItsLine(t *testing.T) {
	_, err := textfile.Decode([]byte("a\r\ncaf\xe9\n"))
	assert.EqualError(t, err, "byte 0xE9 on line 2 is not UTF-8; save the file as UTF-8")
}

func TestReadKeepsToItsLimitAndToFiles(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	require.NoError(t, os.WriteFile(path, []byte("12345"), 0o600))
	_, err := textfile.Read(path, 5)
	require.NoError(t, err)
	_, err = textfile.Read(path, 4)
	assert.EqualError(t, err, "larger than the limit of 4 bytes")
	_, err = textfile.Read(filepath.Dir(path), 4)
	assert.EqualError(t, err, "not a regular file")
}

func TestTextForTerminals(t *testing.T) {
	assert.Equal(t, `é\x1b[2J\n\u202e\u009b`+"\uFFFD", textfile.Printable("é\x1b[2J\n\u202e\u009b\xff"))
	assert.Equal(t, []string{"ééé", "éé…"}, []string{textfile.Clip("ééé", 3), textfile.Clip("éééé", 3)})
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00"))
	f.Add([]byte("\xef\xbb\xbfa\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := textfile.Decode(data); err == nil {
			require.True(t, utf8.Valid(text))
			require.NotContains(t, string(text), "\r")
		}
	})
}
