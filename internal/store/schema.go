package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"time"

	sqlite3 "modernc.org/sqlite/lib"
)

// applicationID marks the file's header as Lamina's: "LMNA".
const applicationID = 0x4C4D4E41

// migrations lists the steps from an empty file to each version. A released
// step is never edited, not even its spacing: SchemaDrift compares the text.
func migrations() []string {
	return []string{`
CREATE TABLE store_versions (
	version INTEGER PRIMARY KEY,
	applied INTEGER NOT NULL
) STRICT;

CREATE TABLE ledger_logs (
	id         INTEGER PRIMARY KEY,
	public_key TEXT NOT NULL,
	checkpoint TEXT NOT NULL,
	frontier   BLOB NOT NULL
) STRICT;

CREATE TABLE ledger_records (
	position INTEGER PRIMARY KEY,
	body     TEXT
) STRICT;

CREATE TABLE ledger_leaves (
	position INTEGER PRIMARY KEY,
	hashes   BLOB NOT NULL
) STRICT;

CREATE TABLE ledger_spans (
	position   INTEGER PRIMARY KEY,
	records    INTEGER NOT NULL,
	run_id     TEXT NOT NULL,
	corr       TEXT NOT NULL,
	task_id    TEXT NOT NULL,
	principal  TEXT NOT NULL,
	intent     TEXT NOT NULL,
	stack      TEXT NOT NULL,
	generation TEXT NOT NULL,
	outcome    TEXT NOT NULL,
	started    INTEGER NOT NULL,
	chain      BLOB NOT NULL
) STRICT;
CREATE INDEX ledger_spans_run ON ledger_spans (run_id);
CREATE INDEX ledger_spans_corr ON ledger_spans (position >> 18, corr);
CREATE INDEX ledger_spans_task ON ledger_spans (position >> 18, task_id, principal);

CREATE TABLE answers (
	seq        INTEGER PRIMARY KEY,
	principal  TEXT NOT NULL,
	generation TEXT NOT NULL,
	key        TEXT NOT NULL,
	expires    INTEGER NOT NULL,
	value      BLOB NOT NULL,
	UNIQUE (principal, generation, key)
) STRICT;
CREATE INDEX answers_age ON answers (principal, seq);
CREATE INDEX answers_expiry ON answers (expires);

CREATE TABLE notes (
	seq       INTEGER PRIMARY KEY,
	principal TEXT NOT NULL,
	key       TEXT NOT NULL,
	run_id    TEXT NOT NULL,
	updated   INTEGER NOT NULL,
	value     TEXT NOT NULL,
	UNIQUE (principal, key)
) STRICT;
CREATE INDEX notes_age ON notes (principal, seq);
`}
}

const versionQuery = `SELECT coalesce(max(version), 0) FROM store_versions`

// VersionError reports a store written by a newer Lamina.
type VersionError struct{ Found, Supported int }

func (e *VersionError) Error() string {
	return fmt.Sprintf("the store is version %d and this build reads up to version %d; upgrade lamina", e.Found, e.Supported)
}

// ErrForeign reports a file that is damaged or was never a Lamina store.
var ErrForeign = errors.New("not a Lamina store, or a damaged one; restore it from a backup or move it away")

type queryer interface {
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
}

// probe refuses an unusable file through a read-only connection, since merely
// closing a writable one would fold a WAL into it.
func probe(ctx context.Context, path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return fmt.Errorf("%w (not a regular file)", ErrForeign)
	case info.Size() == 0:
		return nil
	case info.Size() < 512: // SQLite would take a one-byte file for an empty one.
		return fmt.Errorf("%w (shorter than one page)", ErrForeign)
	}
	db, err := sql.Open("sqlite", dataSource(path, "mode=ro"))
	if err != nil {
		return err
	}
	defer func() { _ = db.Close() }()
	_, err = version(ctx, db)
	switch {
	case resultCode(err) == sqlite3.SQLITE_READONLY_ROLLBACK:
		return nil // A crash while the file was being made; the writer rolls it back and checks again.
	case IsCorrupt(err):
		return fmt.Errorf("%w (%w)", ErrForeign, err)
	}
	return err
}

// version returns the store's version, 0 for an empty database.
func version(ctx context.Context, q queryer) (int, error) {
	var id, objects, versioned, found int
	err := q.QueryRowContext(ctx, `SELECT (SELECT application_id FROM pragma_application_id), count(*),
		count(*) FILTER (WHERE name = 'store_versions') FROM sqlite_schema`).Scan(&id, &objects, &versioned)
	switch {
	case err != nil:
		return 0, err
	case id == 0 && objects == 0:
		return 0, nil
	// A copy made through SQL text loses the header's id, so 0 is accepted too.
	case id != applicationID && id != 0, versioned == 0:
		return 0, fmt.Errorf("%w (another program's database)", ErrForeign)
	}
	if err := q.QueryRowContext(ctx, versionQuery).Scan(&found); err != nil {
		return 0, err
	}
	if found < 1 {
		return 0, fmt.Errorf("%w (no version is recorded)", ErrForeign)
	}
	if supported := len(migrations()); found > supported {
		return 0, &VersionError{Found: found, Supported: supported}
	}
	return found, nil
}

// migrate brings the file to the current version in one transaction. A file
// that is current takes no write lock.
func migrate(ctx context.Context, conn *sql.Conn) (err error) {
	steps := migrations()
	if from, err := version(ctx, conn); err != nil || from == len(steps) {
		return err
	}
	defer func() {
		if err != nil {
			_, _ = conn.ExecContext(context.WithoutCancel(ctx), "ROLLBACK") // It may have ended already.
		}
	}()
	if _, err := conn.ExecContext(ctx, "BEGIN IMMEDIATE"); err != nil {
		return err
	}
	from, err := version(ctx, conn) // Another process may have got here first.
	if err != nil {
		return err
	}
	for i := from; i < len(steps); i++ {
		if _, err := conn.ExecContext(ctx, steps[i]); err != nil {
			return fmt.Errorf("migrating to version %d: %w", i+1, err)
		}
		if _, err := conn.ExecContext(ctx, `INSERT INTO store_versions VALUES (?, ?)`, i+1, time.Now().UnixMicro()); err != nil {
			return err
		}
	}
	_, err = conn.ExecContext(ctx, fmt.Sprintf("PRAGMA application_id = %d; COMMIT", applicationID))
	return err
}

// SchemaDrift describes the first way in which the tables matching a GLOB
// pattern differ from what the migrations make, or returns "". Added indexes
// are allowed, since they cannot change an answer.
func SchemaDrift(ctx context.Context, tx *sql.Tx, tables string) (string, error) {
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return "", err
	}
	defer func() { _ = db.Close() }()
	model, err := db.Conn(ctx)
	if err != nil {
		return "", err
	}
	defer func() { _ = model.Close() }()
	if err := migrate(ctx, model); err != nil {
		return "", err
	}
	want, err := definitions(ctx, model, tables)
	if err != nil {
		return "", err
	}
	got, err := definitions(ctx, tx, tables)
	if err != nil {
		return "", err
	}
	for _, name := range slices.Sorted(maps.Keys(want)) {
		if got[name] != want[name] {
			return fmt.Sprintf("%s %s was dropped or redefined", want[name].kind, name), nil
		}
	}
	for _, name := range slices.Sorted(maps.Keys(got)) {
		if _, ok := want[name]; !ok && got[name].kind == "trigger" {
			return fmt.Sprintf("trigger %q was added", name), nil
		}
	}
	return "", nil
}

type definition struct{ kind, text string }

func definitions(ctx context.Context, q queryer, tables string) (map[string]definition, error) {
	rows, err := q.QueryContext(ctx, `SELECT name, type, coalesce(sql, '') FROM sqlite_schema WHERE lower(tbl_name) GLOB ?`, tables)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	found := map[string]definition{}
	for rows.Next() {
		var name string
		var d definition
		if err := rows.Scan(&name, &d.kind, &d.text); err != nil {
			return nil, err
		}
		found[name] = d
	}
	return found, rows.Err()
}
