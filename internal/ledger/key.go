package ledger

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"database/sql"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"golang.org/x/mod/sumdb/note"

	"github.com/lamina-run/lamina/internal/store"
	"github.com/lamina-run/lamina/internal/textfile"
)

// KeyFile is the private key's name within the state folder.
const KeyFile = "ledger.key"

const (
	// originPrefix starts a log's name, and so every checkpoint.
	originPrefix  = "lamina-ledger/"
	privatePrefix = "PRIVATE+KEY+"
)

type publicKey struct {
	note.Verifier
	key      ed25519.PublicKey
	text, id string
}

type signingKey struct {
	*publicKey
	private ed25519.PrivateKey
}

// Sign makes a signingKey a note.Signer.
func (k *signingKey) Sign(msg []byte) ([]byte, error) { return ed25519.Sign(k.private, msg), nil }

// ParseKey reads a key as PublicKey returns it, or as a file holding that was
// saved, and returns it with its id.
func ParseKey(text string) (key ed25519.PublicKey, keyID string, err error) {
	k, err := parsePublicKey(text)
	if err != nil {
		return nil, "", err
	}
	return k.key, k.id, nil
}

func parsePublicKey(text string) (*publicKey, error) {
	malformed := errors.New("not a ledger's public key; `lamina ledger key` prints one")
	if len(text) > maxSavedBytes {
		return nil, malformed
	}
	decoded, err := textfile.Decode([]byte(text))
	if err != nil {
		return nil, err
	}
	text = strings.TrimSpace(string(decoded))
	if strings.HasPrefix(text, privatePrefix) {
		return nil, errors.New("this is the private key; `lamina ledger key` prints the public one")
	}
	verifier, err := note.NewVerifier(text)
	if err != nil || !strings.HasPrefix(text, originPrefix) {
		return nil, malformed
	}
	key, err := keyBytes(text)
	if err != nil {
		return nil, malformed
	}
	text, err = note.NewEd25519VerifierKey(verifier.Name(), key)
	return &publicKey{Verifier: verifier, key: key, text: text, id: fmt.Sprintf("%s+%08x", verifier.Name(), verifier.KeyHash())}, err
}

// keyBytes returns the key in a NAME+HASH+KEY string that note has accepted.
func keyBytes(text string) ([]byte, error) {
	data, err := base64.StdEncoding.DecodeString(strings.SplitN(text, "+", 3)[2])
	if err != nil {
		return nil, err
	}
	return data[1:], nil // after the algorithm byte
}

func readSigningKey(path string) (*signingKey, error) {
	data, err := textfile.Read(path, maxSavedBytes)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	damaged := fmt.Errorf("%s: not a ledger's private key; restore it from a backup", path)
	text := strings.TrimSpace(string(data))
	signer, err := note.NewSigner(text)
	if err != nil {
		return nil, damaged
	}
	seed, err := keyBytes(strings.TrimPrefix(text, privatePrefix))
	if err != nil {
		return nil, damaged
	}
	private := ed25519.NewKeyFromSeed(seed)
	verifier, err := note.NewEd25519VerifierKey(signer.Name(), private.Public().(ed25519.PublicKey))
	if err != nil {
		return nil, damaged
	}
	public, err := parsePublicKey(verifier)
	if err != nil {
		return nil, damaged
	}
	return &signingKey{publicKey: public, private: private}, nil
}

// writeSigningKey makes a key, and has it on disk before anything is signed with it.
func writeSigningKey(path string) error {
	text, _, err := note.GenerateKey(rand.Reader, originPrefix+strings.ToLower(rand.Text()[:16]))
	if err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), KeyFile+".*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(f.Name()) }()
	_, err = f.WriteString(text + "\n")
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := os.Rename(f.Name(), path); err != nil || runtime.GOOS == "windows" { // Windows cannot sync a folder.
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func (r *Reader) keyPath() string { return filepath.Join(r.store.Dir(), KeyFile) }

func (l *Ledger) loadOrCreateKey(ctx context.Context) error {
	// Every open but the first ends here, without the write lock.
	if key, err := readSigningKey(l.keyPath()); err == nil {
		if stored, err := l.StoredKey(ctx); err == nil && stored == key.text {
			l.key = key
			return nil
		}
	}
	// The write lock is what makes one process alone create the key.
	return l.store.Write(ctx, func(tx *store.Tx) (err error) {
		var stored storedHead
		if err := tx.Scan(headQuery, nil, stored.fields()...); err != nil && !errors.Is(err, sql.ErrNoRows) {
			return err
		}
		var used bool
		if err := tx.Scan(usedQuery, nil, &used); err != nil {
			return err
		}
		used = used || len(stored.frontier) > 0
		l.key, err = readSigningKey(l.keyPath())
		if errors.Is(err, fs.ErrNotExist) {
			if used {
				return fmt.Errorf("%s is missing and the ledger has records; restore the key, or move %s away to start a new ledger",
					l.keyPath(), l.store.Dir())
			}
			if err := writeSigningKey(l.keyPath()); err != nil {
				return err
			}
			l.key, err = readSigningKey(l.keyPath())
		}
		switch {
		case err != nil || stored.key == l.key.text:
			return err
		case used && stored.key == "":
			return errNoCheckpoint()
		case used:
			return tampered(WrongKey, -1, "the ledger is not under the key in %s", l.keyPath())
		}
		signed, err := l.key.signCheckpoint(head{}.checkpoint())
		if err != nil {
			return err
		}
		_, err = tx.Exec(`INSERT OR REPLACE INTO ledger_logs (id, public_key, checkpoint, frontier) VALUES (0, ?, ?, x'')`, l.key.text, signed)
		return err
	})
}

const usedQuery = `SELECT EXISTS (SELECT 1 FROM ledger_records) OR EXISTS (SELECT 1 FROM ledger_spans) OR EXISTS (SELECT 1 FROM ledger_leaves)`
