package main

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/lamina-run/lamina/sdk"
)

const (
	// maxLogBytes keeps a cluster's logs, once parsed, inside the default memory limit.
	maxLogBytes = 4 << 20
	maxLogLines = 50_000
	// maxListed bounds the unparsable lines that a result lists. All are counted.
	maxListed = 20
)

// jobLog holds every line of a cluster's logs but blank ones and # comments.
type jobLog []logLine

// logLine is a finished job, unless it has a problem:
//
//	2026-01-26T02:19:40Z node=pve03 status=failed reason="datastore is full"
type logLine struct {
	file    string
	number  int
	text    string
	problem string

	at     time.Time
	node   string
	failed bool
	reason string
}

func (l *logLine) ref() string { return l.file + ":" + strconv.Itoa(l.number) }

// gaps is the part of a result that owns up to lines that could not be used.
type gaps struct {
	UnparsedCount int        `json:"unparsed_count,omitempty"`
	Unparsed      []unparsed `json:"unparsed,omitempty" description:"The first lines that could not be parsed"`
}

type unparsed struct {
	Ref     string `json:"ref"`
	Problem string `json:"problem"`
}

func (l jobLog) gaps() (g gaps) {
	for i := range l {
		if l[i].problem == "" {
			continue
		}
		if g.UnparsedCount++; g.UnparsedCount <= maxListed {
			g.Unparsed = append(g.Unparsed, unparsed{Ref: l[i].ref(), Problem: l[i].problem})
		}
	}
	return g
}

func (l jobLog) newest() (t time.Time) {
	for i := range l {
		if l[i].problem == "" && l[i].at.After(t) {
			t = l[i].at
		}
	}
	return t
}

func readCluster(dir fs.FS, cluster string) (jobLog, error) {
	if cluster == "." || !fs.ValidPath(cluster) || strings.ContainsAny(cluster, "/\\\x00") {
		return nil, unknownCluster(dir, cluster, fs.ErrNotExist)
	}
	entries, err := fs.ReadDir(dir, cluster)
	if err != nil {
		return nil, unknownCluster(dir, cluster, err)
	}
	var log jobLog
	room := maxLogBytes
	for _, entry := range entries {
		if entry.IsDir() || !strings.EqualFold(path.Ext(entry.Name()), ".log") {
			continue
		}
		file := cluster + "/" + entry.Name()
		data, err := readAtMost(dir, file, room+1)
		if err != nil {
			return nil, err
		}
		if room -= len(data); room < 0 {
			return nil, fmt.Errorf("%s takes the cluster's logs over the limit of %d bytes", file, maxLogBytes)
		}
		number := 0
		for text := range strings.Lines(decodeText(data)) {
			number++
			if text = strings.TrimSpace(text); text == "" || text[0] == '#' {
				continue
			}
			if len(log) == maxLogLines {
				return nil, fmt.Errorf("%s takes the cluster's logs over the limit of %d lines", file, maxLogLines)
			}
			line := logLine{file: file, number: number, text: text}
			if err := line.parse(); err != nil {
				line.problem = err.Error()
			}
			log = append(log, line)
		}
	}
	return log, nil
}

func readAtMost(dir fs.FS, name string, limit int) ([]byte, error) {
	f, err := dir.Open(name)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	// Each read is a call to the host, so the first has room for a usual day's log.
	buf := bytes.NewBuffer(make([]byte, 0, 2048))
	_, err = buf.ReadFrom(io.LimitReader(f, int64(limit)))
	return buf.Bytes(), err
}

// unknownCluster tells a missing grant and an unreadable folder from a wrong name.
func unknownCluster(dir fs.FS, cluster string, cause error) error {
	entries, err := fs.ReadDir(dir, ".")
	if err != nil {
		return fmt.Errorf("cannot read %s; the tool's grants.dirs must mount the logs there: %w", mount, err)
	}
	var clusters []string
	for _, entry := range entries {
		if !entry.IsDir() {
			continue
		}
		if entry.Name() == cluster {
			return cause
		}
		clusters = append(clusters, entry.Name())
	}
	return sdk.BadArgs("unknown cluster %q; the clusters are %v", cluster, clusters)
}

func (l *logLine) parse() (err error) {
	if !utf8.ValidString(l.text) {
		return errors.New("is not UTF-8")
	}
	stamp, rest := cutWord(l.text)
	if l.at, err = time.Parse(time.RFC3339, stamp); err != nil {
		return errors.New("does not start with an RFC 3339 time")
	}
	var state string
	for rest != "" {
		var key, value string
		if key, value, rest, err = cutField(rest); err != nil {
			return err
		}
		var field *string
		switch key {
		case "node":
			field = &l.node
		case "status":
			field = &state
		case "reason":
			field = &l.reason
		default:
			continue
		}
		if *field != "" {
			return fmt.Errorf("has %s= twice", key)
		}
		*field = value
	}
	l.failed, l.reason = strings.EqualFold(state, "failed"), cmp.Or(l.reason, "no reason was logged")
	switch {
	case l.node == "":
		return errors.New("has no node=")
	case !l.failed && !strings.EqualFold(state, "ok"):
		return errors.New("has neither status=ok nor status=failed")
	}
	return nil
}

func cutWord(s string) (word, rest string) {
	end := 0
	for end < len(s) && s[end] > ' ' {
		end++
	}
	return s[:end], strings.TrimSpace(s[end:])
}

func cutField(s string) (key, value, rest string, err error) {
	word, rest := cutWord(s)
	key, value, ok := strings.Cut(word, "=")
	if !ok {
		return "", "", "", errors.New("has text that is not key=value")
	}
	if !strings.HasPrefix(value, `"`) {
		return key, value, rest, nil
	}
	// Only \" is an escape, so that a Windows path reads as it was written.
	body := s[len(key)+2:]
	for i := range len(body) {
		if body[i] == '"' && (i == 0 || body[i-1] != '\\' || i == len(body)-1) {
			return key, strings.ReplaceAll(body[:i], `\"`, `"`), strings.TrimSpace(body[i+1:]), nil
		}
	}
	return "", "", "", errors.New("has a quote that is not closed")
}
