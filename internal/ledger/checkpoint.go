package ledger

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/mod/sumdb/note"
	"golang.org/x/mod/sumdb/tlog"

	"github.com/lamina-run/lamina/internal/textfile"
)

// checkpoint is what a signature commits to.
type checkpoint struct {
	size  int64
	root  tlog.Hash // of the records' tree
	chain tlog.Hash // of the last span
}

func (c checkpoint) text(origin string) string {
	return fmt.Sprintf("%s\n%d\n%s\nspans %s\n", origin, c.size, c.root, c.chain)
}

func (k *signingKey) signCheckpoint(c checkpoint) (string, error) {
	signed, err := note.Sign(&note.Note{Text: c.text(k.Name())}, k)
	return string(signed), err
}

var (
	errNotCheckpoint = errors.New("not a checkpoint; `lamina ledger checkpoint` prints one")
	errOtherKey      = errors.New("signed by another key")
	errBadSignature  = errors.New("its signature does not match its text")
)

// openCheckpoint checks a signed note and returns one of the three errors above.
func (k *publicKey) openCheckpoint(signed string) (checkpoint, error) {
	n, err := note.Open([]byte(signed), note.VerifierList(k))
	if unverified, ok := errors.AsType[*note.UnverifiedNoteError](err); ok {
		if _, _, ok := parseCheckpoint(unverified.Note.Text); ok {
			return checkpoint{}, errOtherKey
		}
	}
	if _, ok := errors.AsType[*note.InvalidSignatureError](err); ok {
		return checkpoint{}, errBadSignature
	}
	if err != nil {
		return checkpoint{}, errNotCheckpoint
	}
	c, origin, ok := parseCheckpoint(n.Text)
	if !ok || origin != k.Name() {
		return checkpoint{}, errNotCheckpoint
	}
	return c, nil
}

// parseCheckpoint accepts only the text that checkpoint.text writes.
func parseCheckpoint(text string) (c checkpoint, origin string, ok bool) {
	lines := strings.SplitN(text, "\n", 5)
	if len(lines) != 5 || !strings.HasPrefix(lines[0], originPrefix) {
		return c, "", false
	}
	var errs [3]error
	c.size, errs[0] = strconv.ParseInt(lines[1], 10, 64)
	c.root, errs[1] = tlog.ParseHash(lines[2])
	c.chain, errs[2] = tlog.ParseHash(strings.TrimPrefix(lines[3], "spans "))
	return c, lines[0], errors.Join(errs[:]...) == nil && c.size >= 0 && c.text(lines[0]) == text
}

// maxSavedBytes bounds a saved checkpoint or key, each a few hundred bytes.
const maxSavedBytes = 64 << 10

// tidyCheckpoint undoes what editors, shells and mail do to a saved note.
func tidyCheckpoint(saved []byte) (string, error) {
	if len(saved) > maxSavedBytes {
		return "", errNotCheckpoint
	}
	text, err := textfile.Decode(saved)
	if err != nil {
		return "", err
	}
	var body, signatures strings.Builder
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(line)
		switch _, signature, signed := strings.Cut(line, " "+originPrefix); {
		case line == "":
		case signed:
			// A console's code page garbles the dash, which is not signed.
			signatures.WriteString("— " + originPrefix + signature + "\n")
		case strings.HasPrefix(line, "— "): // a witness's signature
			signatures.WriteString(line + "\n")
		default:
			body.WriteString(line + "\n")
		}
	}
	return body.String() + "\n" + signatures.String(), nil
}
