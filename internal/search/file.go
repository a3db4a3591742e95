package search

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/lamina-run/lamina/internal/textfile"
)

// clockGrain is the coarsest step of a file system's clock (FAT's).
const clockGrain = 2 * time.Second

// file is what one reading of a file gave: a document or a problem.
type file struct {
	info    fs.FileInfo // nil when it must be read again whatever its metadata says
	doc     *document
	problem error
}

// document is a file's text, and where in it each stem occurs.
type document struct {
	digest string
	text   string
	length int // in words
	stems  map[string][]int32
}

func (f *file) stale(now fs.FileInfo) bool {
	return f == nil || f.info == nil || f.info.Size() != now.Size() || f.info.Mode() != now.Mode() ||
		!f.info.ModTime().Equal(now.ModTime()) || !os.SameFile(f.info, now)
}

// load reads a file. Only a failure that is not the file's own is an error.
func load(root *os.Root, name string, previous *file, stemmer *stemmer) (*file, error) {
	f := &file{}
	var data []byte
	if data, f.info, f.problem = read(root, name); f.problem != nil {
		return f, nil //nolint:nilerr // The problem is reported as Skipped.
	}
	digest := fmt.Sprintf("sha256:%x", sha256.Sum256(data))
	if previous != nil && previous.doc != nil && previous.doc.digest == digest {
		f.doc = previous.doc
		return f, nil
	}
	text, err := textfile.Decode(data)
	if err != nil {
		text, f.problem = data, err
	}
	if bytes.IndexByte(text, 0) >= 0 {
		f.problem = errors.New("a binary file")
	}
	if f.problem != nil {
		return f, nil //nolint:nilerr // The problem is reported as Skipped.
	}
	f.doc = &document{digest: digest, text: string(text)}
	return f, f.doc.index(stemmer)
}

func read(root *os.Root, name string) (data []byte, info fs.FileInfo, err error) {
	notRegular := errors.New("not a regular file")
	if info, err = root.Lstat(name); err != nil {
		return nil, nil, err
	} else if !info.Mode().IsRegular() {
		return nil, info, notRegular
	}
	// Without O_NONBLOCK, a pipe put in the file's place would hang the open.
	handle, err := root.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, nil, err
	}
	defer func() { _ = handle.Close() }()
	switch opened, err := handle.Stat(); {
	case err != nil:
		return nil, nil, err
	case !os.SameFile(info, opened) || !opened.Mode().IsRegular():
		return nil, nil, errors.New("replaced while it was being read")
	case info.Size() > MaxFileBytes:
		return nil, info, &textfile.TooLargeError{Limit: MaxFileBytes}
	}
	// A second edit within one step of the clock would leave the metadata as it is.
	if time.Since(info.ModTime()).Abs() < clockGrain {
		info = nil
	}
	if data, err = io.ReadAll(io.LimitReader(handle, MaxFileBytes+1)); err != nil {
		return nil, nil, err
	} else if len(data) > MaxFileBytes {
		return nil, nil, &textfile.TooLargeError{Limit: MaxFileBytes}
	}
	return data, info, nil
}

func (d *document) index(stemmer *stemmer) error {
	var distinct []string
	var places [][]int32
	numbers := map[string]int{}
	for offset, word := range words(d.text) {
		n, ok := numbers[word]
		if !ok {
			n = len(distinct)
			numbers[word], distinct, places = n, append(distinct, word), append(places, nil)
		}
		places[n] = append(places[n], int32(offset))
		d.length++
	}
	stems, err := stemmer.stem(distinct)
	d.stems = make(map[string][]int32, len(stems))
	for n, stem := range stems {
		d.stems[stem] = append(places[n], d.stems[stem]...)
	}
	return err
}
