// Package textfile reads text the way people save it. Every file that a user
// writes passes through here, so a byte-order mark, UTF-16 or CRLF reads the
// same as clean UTF-8.
package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// EncodingError reports bytes that are not text in any encoding that the file marks.
type EncodingError struct {
	Line int
	Byte byte
}

func (e *EncodingError) Error() string {
	return fmt.Sprintf("byte 0x%02X on line %d is not UTF-8; save the file as UTF-8", e.Byte, e.Line)
}

// sniff names the encoding that head marks, or nil for UTF-8, and the length of the mark.
func sniff(head []byte) (encoding.Encoding, int) {
	has := func(mark string) bool { return bytes.HasPrefix(head, []byte(mark)) }
	le := unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	be := unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	switch {
	case has("\xEF\xBB\xBF"):
		return nil, 3
	case has("\xFF\xFE\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case has("\x00\x00\xFE\xFF"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case has("\xFF\xFE"):
		return le, 2
	case has("\xFE\xFF"):
		return be, 2
	case len(head) < 4:
		return nil, 0
	// Text has no NUL, so one in every other byte is UTF-16 without its mark.
	case head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		return le, 0
	case head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		return be, 0
	}
	return nil, 0
}

// Decode returns data as UTF-8 with LF line ends and no byte-order mark.
// A legacy code page cannot be told from its neighbours, so it is an error.
func Decode(data []byte) ([]byte, error) {
	enc, mark := sniff(data)
	data = data[mark:]
	if enc != nil {
		var err error
		if data, err = enc.NewDecoder().Bytes(data); err != nil {
			return nil, err
		}
	}
	data = UnifyLines(data)
	if err := Check(data); err != nil {
		return nil, err
	}
	// Some DOS tools end a file with Ctrl-Z.
	return bytes.TrimSuffix(data, []byte{0x1A}), nil
}

// UnifyLines turns CRLF and CR into LF.
func UnifyLines(data []byte) []byte {
	if bytes.IndexByte(data, '\r') < 0 {
		return data
	}
	return bytes.ReplaceAll(bytes.ReplaceAll(data, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
}

// Check returns an *EncodingError for the first byte that is not UTF-8.
func Check(data []byte) error {
	if utf8.Valid(data) {
		return nil
	}
	for i := 0; ; {
		r, n := utf8.DecodeRune(data[i:])
		if r == utf8.RuneError && n <= 1 {
			return &EncodingError{Line: 1 + bytes.Count(data[:i], []byte("\n")), Byte: data[i]}
		}
		i += n
	}
}

// NewReader converts a stream to UTF-8 and drops its byte-order mark.
// Line ends and invalid bytes pass through, for the caller to place.
func NewReader(r io.Reader) io.Reader {
	br := bufio.NewReader(r)
	head, _ := br.Peek(4) // A short stream or a read error shows at the next read.
	enc, mark := sniff(head)
	_, _ = br.Discard(mark) // The bytes were just peeked.
	if enc == nil {
		return br
	}
	return enc.NewDecoder().Reader(br)
}

// TooLargeError reports a file past its limit.
type TooLargeError struct{ Limit int64 }

func (e *TooLargeError) Error() string {
	return fmt.Sprintf("larger than the limit of %d bytes", e.Limit)
}

// ReadBytes reads a regular file of at most limit bytes. Errors leave out the
// path, which the caller knows by a better name.
func ReadBytes(path string, limit int64) ([]byte, error) {
	// Checked before opening, since opening a pipe blocks.
	info, err := os.Stat(path)
	switch {
	case err != nil:
		return nil, withoutPath(err)
	case !info.Mode().IsRegular():
		return nil, errors.New("not a regular file")
	case info.Size() > limit:
		return nil, &TooLargeError{limit}
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, withoutPath(err)
	}
	defer func() { _ = f.Close() }()
	buf := bytes.NewBuffer(make([]byte, 0, info.Size()+bytes.MinRead))
	if _, err := buf.ReadFrom(io.LimitReader(f, limit+1)); err != nil {
		return nil, withoutPath(err)
	}
	if int64(buf.Len()) > limit {
		return nil, &TooLargeError{limit}
	}
	return buf.Bytes(), nil
}

// Read is ReadBytes followed by Decode.
func Read(path string, limit int64) ([]byte, error) {
	data, err := ReadBytes(path, limit)
	if err != nil {
		return nil, err
	}
	return Decode(data)
}

func withoutPath(err error) error {
	if pe, ok := errors.AsType[*fs.PathError](err); ok {
		return pe.Err
	}
	return err
}
