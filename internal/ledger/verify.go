package ledger

import (
	"context"
	"crypto/ed25519"
	"database/sql"
	"errors"

	"github.com/lamina-run/lamina/internal/store"
)

// VerifyOptions holds what Verify checks besides the ledger's own checkpoint.
type VerifyOptions struct {
	// Checkpoint is one kept elsewhere, which the ledger must extend. Nil means
	// none; an empty one is an error, as an empty file proves nothing.
	Checkpoint []byte
	// Key is the public key kept elsewhere. Without it the ledger's own is trusted.
	Key string
	// Each sees every record whose hash matched, in order; record is valid only
	// during the call. Its error ends Verify and is returned wrapped.
	Each func(index int64, record []byte, key ed25519.PublicKey) error
}

// Report describes a ledger that verified.
type Report struct {
	Records, Runs int64
	Root          string // the Merkle root, in base64
	Key, KeyID    string // the key that signed it; empty for a ledger never opened for writing
	KeyPinned     bool   // the key was given, not read from the ledger
	Anchored      bool   // a checkpoint was given, and the ledger extends it
	AnchorRecords int64  // how many records that checkpoint covers
}

// Verify checks every record and index row against the signed checkpoint, over
// one snapshot and in constant memory. It returns a *TamperError for a ledger
// that is not what was signed, and an *OptionError for an unusable option.
func (r *Reader) Verify(ctx context.Context, opts VerifyOptions) (report Report, err error) {
	v := verification{each: opts.Each, keyPath: r.keyPath()}
	if opts.Key != "" {
		if v.pinned, err = parsePublicKey(opts.Key); err != nil {
			return Report{}, &OptionError{"key", err}
		}
	}
	if opts.Checkpoint != nil {
		if v.saved, err = tidyCheckpoint(opts.Checkpoint); err != nil {
			return Report{}, &OptionError{"checkpoint", err}
		}
	}
	err = r.store.Snapshot(ctx, func(tx *sql.Tx) error {
		report, err = v.run(ctx, tx)
		return err
	})
	if store.IsCorrupt(err) {
		err = tampered(Altered, -1, "the database file is damaged: %v", err)
	}
	if err != nil {
		return Report{}, err
	}
	return report, nil
}

type verification struct {
	each    func(int64, []byte, ed25519.PublicKey) error
	keyPath string
	pinned  *publicKey // the key given, or nil
	saved   string     // the checkpoint given, or ""

	key    *publicKey  // the key that the ledger is checked under
	anchor *checkpoint // saved, once opened
}

func (v *verification) run(ctx context.Context, tx *sql.Tx) (Report, error) {
	if v.pinned != nil {
		if err := v.openAnchor(v.pinned); err != nil {
			return Report{}, err
		}
	}
	if drift, err := store.SchemaDrift(ctx, tx, "ledger_*"); err != nil {
		return Report{}, err
	} else if drift != "" {
		return Report{}, tampered(Altered, -1, "%s", drift)
	}
	stored, err := readHead(ctx, tx)
	if errors.Is(err, ErrUnused) {
		if v.pinned != nil || v.saved != "" {
			return Report{}, tampered(Truncated, 0, "the ledger is empty and has no key, yet one was kept from it")
		}
		return Report{Root: head{}.checkpoint().root.String()}, nil
	} else if err != nil {
		return Report{}, err
	}
	if err := v.chooseKey(stored.key); err != nil {
		return Report{}, err
	}
	signed, err := stored.open(v.key)
	if err != nil {
		return Report{}, err
	}
	if err := v.walk(ctx, tx, signed.checkpoint()); err != nil {
		return Report{}, err
	}
	report := Report{Records: signed.tree.size, Root: signed.tree.root().String(), Key: v.key.text, KeyID: v.key.id, KeyPinned: v.pinned != nil}
	if v.anchor != nil {
		if v.anchor.size > report.Records {
			return Report{}, tampered(Truncated, report.Records,
				"the ledger has %d records and the given checkpoint covers %d: it was truncated or rolled back", report.Records, v.anchor.size)
		}
		report.Anchored, report.AnchorRecords = true, v.anchor.size
	}
	// Lookups go through SQLite's indexes, which could be made to omit a sound row.
	var verdict string
	if err := tx.QueryRowContext(ctx, `PRAGMA integrity_check(ledger_spans)`).Scan(&verdict); err != nil {
		return Report{}, err
	}
	if verdict != "ok" {
		return Report{}, tampered(Altered, -1, "the run index is damaged: %q", verdict)
	}
	err = tx.QueryRowContext(ctx, `SELECT count(*) FROM (SELECT 1 FROM ledger_spans GROUP BY run_id)`).Scan(&report.Runs)
	return report, err
}

// chooseKey settles which key the ledger must be under.
func (v *verification) chooseKey(stored string) (err error) {
	if v.key, err = parsePublicKey(stored); err != nil {
		return errStoredKey()
	}
	if v.pinned != nil {
		if v.pinned.text != v.key.text {
			return tampered(WrongKey, -1, "the ledger is under key %q, not the given %q: it was rebuilt, or is another workspace's", v.key.id, v.pinned.id)
		}
		return nil
	}
	// The private key is not needed, but when it is there it is a second witness.
	if own, err := readSigningKey(v.keyPath); err == nil && own.text != v.key.text {
		return tampered(WrongKey, -1, "the ledger is not under the key in %s", v.keyPath)
	}
	return v.openAnchor(v.key)
}

func (v *verification) openAnchor(key *publicKey) error {
	if v.saved == "" {
		return nil
	}
	anchor, err := key.openCheckpoint(v.saved)
	if errors.Is(err, errOtherKey) && v.pinned == nil {
		return tampered(WrongKey, -1, "the given checkpoint is not signed by the ledger's key %q: the ledger was rebuilt, or is another workspace's", key.id)
	} else if err != nil {
		return &OptionError{"checkpoint", err}
	}
	v.anchor = &anchor
	return nil
}
