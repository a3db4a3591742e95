package search

import (
	"context"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
)

type files = map[string]string

func write(t testing.TB, dir string, contents files) string {
	t.Helper()
	for name, text := range contents {
		path := filepath.Join(dir, name)
		require.NoError(t, os.MkdirAll(filepath.Dir(path), 0o700))
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	}
	return dir
}

func indexOf(t testing.TB, sources ...Source) *Index {
	x := New(sources)
	t.Cleanup(func() { require.NoError(t, x.Close()) })
	return x
}

func docs(t testing.TB, contents files, include ...string) Source {
	return Source{"docs", write(t, t.TempDir(), contents), include}
}

func find(t testing.TB, x *Index, text string) ([]Hit, []Skipped) {
	t.Helper()
	hits, skipped, err := x.Search(t.Context(), Query{Text: text, Sources: []string{"docs"}, Limit: MaxLimit})
	require.NoError(t, err)
	return hits, skipped
}

func paths(t testing.TB, x *Index, text string) (found []string) {
	t.Helper()
	hits, _ := find(t, x, text)
	for _, h := range hits {
		found = append(found, h.Path)
	}
	return found
}

func TestRanking(t *testing.T) {
	x := indexOf(t, docs(t, files{
		"both.md": "Restoring the backups.", "one.md": "Backup the disk.", "tie.md": "Backup the tape.",
		"long.md": "A backup " + strings.Repeat("and much else ", 30), "sub/other.txt": "Café STRASSE 备份失败 job_42 near",
	}))
	backups := []string{"both.md", "one.md", "tie.md", "long.md"}
	other := []string{"sub/other.txt"}
	for text, want := range map[string][]string{
		"restore backup": backups, "BACKUP": backups, "tape backup": {"tie.md", "both.md", "one.md", "long.md"},
		"where is the disk": {"one.md"}, "the": backups[:3], "cafe": other, "cafe\u0301": other, "失败": other, "42": other,
		`NEAR("x* -y:^`: other, "backup NOT disk": {"one.md", "both.md", "tie.md", "long.md"}, "back*": nil, "": nil, "\x00\xff'--": nil,
	} {
		assert.Equal(t, want, paths(t, x, text), text)
	}
}

func TestOnlyTheFirstTermsCount(t *testing.T) {
	x, filler := indexOf(t, docs(t, files{"a.md": "needle"})), ""
	for i := range MaxTerms - 1 {
		filler += fmt.Sprintf("w%d w%d ", i, i)
	}
	assert.NotEmpty(t, paths(t, x, filler+"needle"))
	assert.Empty(t, paths(t, x, filler+"last needle"))
}

func TestHitIsTheBestPassageWhateverTheEncoding(t *testing.T) {
	text := "disk disk disk disk\n" + strings.Repeat("nothing here\n", 200) + "The disk quota was exceeded.\nnext line\n"
	utf16 := "\xff\xfe" + strings.Join(strings.Split(strings.ReplaceAll(text, "\n", "\r\n"), ""), "\x00") + "\x00"
	for _, saved := range []string{text, "\ufeff" + text, utf16} {
		hits, _, err := indexOf(t, docs(t, files{"a.md": saved})).Search(t.Context(), Query{Text: "disk quotas", Sources: []string{"docs"}, ExcerptBytes: 32})
		require.NoError(t, err)
		require.Len(t, hits, 1)
		assert.Positive(t, hits[0].Score)
		before, after, _ := strings.Cut(text, "The disk quota was exceeded.")
		assert.Equal(t, Hit{"docs", "a.md", 202, "The disk quota was exceeded.", before, after, fmt.Sprintf("sha256:%x", sha256.Sum256([]byte(saved))), hits[0].Score}, hits[0])
	}
}

func TestOtherSourcesLeaveNoTrace(t *testing.T) {
	public := docs(t, files{"a.md": "merger plans", "b.md": "lunch plans"})
	private := Source{Name: "private", Dir: write(t, t.TempDir(), files{"m.md": "merger merger", "bad.md": "\x00"})}
	x := indexOf(t, public, private, Source{Name: "absent", Dir: filepath.Join(t.TempDir(), "absent")})
	hits, _, err := x.Search(t.Context(), Query{Text: "merger lunch", Sources: []string{"private", "docs", "docs"}})
	require.NoError(t, err)
	require.Len(t, hits, 3)

	got, skipped := find(t, x, "merger lunch")
	want, _ := find(t, indexOf(t, public), "merger lunch")
	assert.Equal(t, want, got)
	assert.Empty(t, skipped)
	hits, _, err = x.Search(t.Context(), Query{Text: "merger"})
	require.NoError(t, err)
	assert.Empty(t, hits)
}

func TestChangesShowAtALaterQuery(t *testing.T) {
	source, now := docs(t, files{"edit.md": "apple", "gone.md": "apple"}), time.Now()
	x := indexOf(t, source)
	x.now = func() time.Time { return now }
	require.Equal(t, []string{"edit.md", "gone.md"}, paths(t, x, "apple"))

	edited := filepath.Join(source.Dir, "edit.md")
	info, err := os.Stat(edited)
	require.NoError(t, err)
	write(t, source.Dir, files{"edit.md": "lemon", "new/new.md": "apple"})
	require.NoError(t, os.Chtimes(edited, info.ModTime(), info.ModTime()), "an edit within one clock step")
	require.NoError(t, os.Remove(filepath.Join(source.Dir, "gone.md")))
	assert.Equal(t, []string{"edit.md", "gone.md"}, paths(t, x, "apple"), "the folder is not listed again within a second")
	now = now.Add(freshFor)
	assert.Equal(t, []string{"new/new.md"}, paths(t, x, "apple"))
	assert.Equal(t, []string{"edit.md"}, paths(t, x, "lemon"))

	require.NoError(t, os.RemoveAll(source.Dir))
	now = now.Add(freshFor)
	_, _, err = x.Search(t.Context(), Query{Text: "apple", Sources: []string{"docs"}})
	require.ErrorIs(t, err, os.ErrNotExist)
	write(t, source.Dir, files{"again.md": "apple"})
	assert.Equal(t, []string{"again.md"}, paths(t, x, "apple"))
}

func TestUnsearchableFilesAreSkippedWithTheReason(t *testing.T) {
	x := indexOf(t, docs(t, files{
		"ok.md": "apple", "binary.md": "apple\x00\xff", "huge.md": strings.Repeat("a", MaxFileBytes+1), "latin.md": "apple\ncaf\xe9",
		".git/a.md": "apple", ".hidden.md": "apple", "photo.png": "apple",
	}))
	assert.Equal(t, []string{"ok.md"}, paths(t, x, "apple"))
	_, skipped := find(t, x, "apple")
	assert.Equal(t, []Skipped{
		{"docs", "binary.md", "a binary file"},
		{"docs", "huge.md", "larger than the limit of 4194304 bytes"},
		{"docs", "latin.md", "byte 0xE9 on line 2 is not UTF-8; save the file as UTF-8"},
	}, skipped)
}

func TestLinksLeadNowhereHiddenOrOutside(t *testing.T) {
	outside := write(t, t.TempDir(), files{"secret.md": "apple"})
	source := docs(t, files{"real.md": "apple", ".lamina/key": "apple", "..data/mounted.md": "apple"})
	relative, err := filepath.Rel(source.Dir, filepath.Join(outside, "secret.md"))
	require.NoError(t, err)
	for link, target := range map[string]string{
		"absolute.md": filepath.Join(outside, "secret.md"), "relative.md": relative, "folder": outside, "loop.md": "loop.md",
		"key.md": ".lamina/key", "inside.md": "real.md", "mounted.md": "..data/mounted.md",
	} {
		if err := os.Symlink(target, filepath.Join(source.Dir, link)); err != nil {
			t.Skip("no symbolic links here:", err)
		}
	}
	x := indexOf(t, source)
	assert.Equal(t, []string{"inside.md", "mounted.md", "real.md"}, paths(t, x, "apple"))
	_, skipped := find(t, x, "apple")
	assert.Equal(t, []Skipped{
		{"docs", "absolute.md", "a symbolic link that leaves the folder"},
		{"docs", "folder", "a symbolic link to a folder, which is not followed"},
		{"docs", "key.md", "a symbolic link to a hidden file"},
		{"docs", "loop.md", "a broken symbolic link"},
		{"docs", "relative.md", "a symbolic link that leaves the folder"},
	}, skipped)
}

func TestInclude(t *testing.T) {
	contents := files{"a.md": "x", "a.go": "x", "g/b.md": "x", "g/h/c.md": "x"}
	for glob, want := range map[string][]string{
		"*.go": {"a.go"}, "*.md": {"a.md", "g/b.md", "g/h/c.md"}, "./*.md": {"a.md"}, "g/*.md": {"g/b.md"},
		"g/**": {"g/b.md", "g/h/c.md"}, "**/h/**/*.md": {"g/h/c.md"}, "**": {"a.go", "a.md", "g/b.md", "g/h/c.md"},
	} {
		assert.Equal(t, want, paths(t, indexOf(t, docs(t, contents, glob)), "x"), glob)
	}
}

func TestBadSearchesAreErrors(t *testing.T) {
	good, q := docs(t, nil), Query{Sources: []string{"docs"}}
	for want, x := range map[string]*Index{
		"unknown search source": indexOf(t), "two sources": indexOf(t, good, good), "no folder": indexOf(t, Source{Name: "docs"}),
		"syntax error": indexOf(t, docs(t, nil, "[")), "below the folder": indexOf(t, docs(t, nil, "../*")),
	} {
		_, _, err := x.Search(t.Context(), q)
		assert.ErrorContains(t, err, want)
	}
	x := indexOf(t, good)
	_, _, err := x.Search(t.Context(), Query{Limit: -1})
	assert.ErrorContains(t, err, "negative")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	_, _, err = x.Search(ctx, q)
	assert.ErrorIs(t, err, context.Canceled)
	require.NoError(t, x.Close())
	_, _, err = x.Search(t.Context(), q)
	assert.ErrorIs(t, err, ErrClosed)
}

// corpus has n files of 600 words, some far more common than others.
func corpus(n int) files {
	random, contents := rand.New(rand.NewPCG(1, 2)), files{}
	zipf := rand.NewZipf(random, 1.1, 2, 20_000)
	for i := range n {
		var text strings.Builder
		for range 600 {
			text.WriteString(word(int(zipf.Uint64())) + []string{" ", " ", "s ", "ing\n"}[random.IntN(4)])
		}
		contents[fmt.Sprintf("%d/%d.md", i%10, i)] = text.String()
	}
	return contents
}

func word(n int) string {
	return string([]byte{'t', 'a' + byte(n%26), 'a' + byte(n/26%26), 'o', 'a' + byte(n/676%26), 'k'})
}

func TestConcurrentSearchesAgree(t *testing.T) {
	source := docs(t, corpus(30))
	alone, shared := indexOf(t, source), indexOf(t, source)
	var g errgroup.Group
	for i := range 32 {
		text := word(i%8) + " " + word(40+i%8)
		want, _ := find(t, alone, text)
		require.NotEmpty(t, want)
		g.Go(func() error {
			got, _, err := shared.Search(t.Context(), Query{Text: text, Sources: []string{"docs"}, Limit: MaxLimit})
			assert.Equal(t, want, got)
			clear(got) // A caller's changes must not reach another's results.
			return err
		})
	}
	require.NoError(t, g.Wait())
}

func checkExcerpt(t *testing.T, s *stemmer, text, query string, size int) {
	doc := &document{text: text}
	require.NoError(t, doc.index(s))
	stems, err := s.stem(queryWords(query))
	require.NoError(t, err)
	for _, h := range rank([]*view{{entries: []entry{{"a", doc}}}}, stems, 1, size) {
		require.LessOrEqual(t, len(h.Excerpt), size)
		require.True(t, utf8.ValidString(h.Excerpt), "%q", h.Excerpt)
		rest := strings.SplitN(text, "\n", h.Line)[h.Line-1]
		line, _, _ := strings.Cut(rest, "\n")
		require.Contains(t, rest[:min(len(rest), len(line)+len(h.Excerpt))], h.Excerpt)
		if size >= maxWordBytes {
			require.NotEmpty(t, h.Excerpt)
		}
	}
}

func TestAnyExcerptIsBoundedAndOnItsLine(t *testing.T) {
	s, random := &indexOf(t).stemmer, rand.New(rand.NewPCG(3, 4))
	pieces := []string{"apple", "apples", "é", "备", "份", "🙂", " ", " ", "\n", "\t", "lemon", "."}
	for range 5000 {
		var text strings.Builder
		for range random.IntN(80) {
			text.WriteString(pieces[random.IntN(len(pieces))])
		}
		checkExcerpt(t, s, text.String(), "apple 份 é", 1+random.IntN(150))
	}
}

func FuzzExcerpt(f *testing.F) {
	f.Add("one 备份 two\nRunning é", "run 份", uint8(9))
	s := &indexOf(f).stemmer
	f.Fuzz(func(t *testing.T, text, query string, size uint8) {
		checkExcerpt(t, s, strings.ToValidUTF8(text, "?"), query, int(size)+1)
	})
}

func BenchmarkSearch(b *testing.B) {
	source := docs(b, corpus(1000))
	x := indexOf(b, source)
	search := func(b *testing.B, x *Index, text string) {
		if hits, _, err := x.Search(b.Context(), Query{Text: text, Sources: []string{"docs"}}); len(hits) == 0 {
			b.Fatal("no hits", err)
		}
	}
	search(b, x, word(1))
	b.Run("first", func(b *testing.B) {
		for b.Loop() {
			search(b, indexOf(b, source), word(1))
		}
	})
	b.Run("new", func(b *testing.B) {
		for i := 0; b.Loop(); i++ {
			search(b, x, fmt.Sprint(word(i%50), " ", word(i%999), " ", i))
		}
	})
	b.Run("repeated", func(b *testing.B) {
		text := word(3) + " " + word(99)
		for b.Loop() {
			search(b, x, text)
		}
	})
}
