// Package ops is what the Go test guests can be told to do, one operation and its arguments a line.
package ops

import (
	"crypto/rand"
	"encoding/hex"
	"io"
	"os"
	"runtime"
	"strconv"
	"strings"
	"time"
)

var (
	count int
	kept  [][]byte
	// early is opened during initialisation, so that it is part of the snapshot.
	early, errEarly = os.Open("/data/early.txt")
	held            *os.File
)

// Run answers each line of script with a line.
func Run(script string) string {
	var answers []string
	for line := range strings.SplitSeq(script, "\n") {
		words := append(strings.Fields(line), "", "", "")
		answer, err := run(words[0], words[1], words[2])
		if err != nil {
			answer = "error: " + err.Error()
		}
		answers = append(answers, answer)
	}
	return strings.Join(answers, "\n")
}

func run(op, a, b string) (string, error) {
	n, _ := strconv.ParseInt(a, 10, 64)
	switch op {
	case "echo":
		return a, nil
	case "count":
		count++
		return strconv.Itoa(count), nil
	case "allocate":
		kept = append(kept, []byte(strings.Repeat("x", int(n))))
	case "churn":
		for range n {
			kept = [][]byte{make([]byte, 1<<20)}
			runtime.GC()
		}
	case "spin":
		for {
			count++
		}
	case "sleep":
		time.Sleep(time.Duration(n) * time.Millisecond)
	case "now":
		return strconv.FormatInt(time.Now().UnixMilli(), 10), nil
	case "random":
		buf := make([]byte, 16)
		_, err := rand.Read(buf)
		return hex.EncodeToString(buf), err
	case "print":
		_, err := os.Stdout.WriteString(a)
		return "ok", err
	case "warn":
		_, err := os.Stderr.WriteString(a)
		return "ok", err
	case "panic":
		panic(a)
	case "exit":
		os.Exit(int(n))
	case "args":
		return strings.Join(os.Args, "|"), nil
	case "env":
		return strings.Join(os.Environ(), "|"), nil
	default:
		return file(op, a, b)
	}
	return "ok", nil
}

func file(op, name, arg string) (string, error) {
	n, _ := strconv.ParseInt(arg, 10, 64)
	switch op {
	case "read":
		text, err := os.ReadFile(name)
		return string(text), err
	case "write":
		return "ok", os.WriteFile(name, []byte(arg), 0o644)
	case "fill":
		return "ok", os.WriteFile(name, make([]byte, n), 0o644)
	case "append":
		return edit(name, os.O_APPEND, func(f *os.File) (int, error) { return f.WriteString(arg) })
	case "poke":
		return edit(name, 0, func(f *os.File) (int, error) { return f.WriteAt([]byte{1}, n) })
	case "truncate":
		return "ok", os.Truncate(name, n)
	case "touch":
		return "ok", os.Chtimes(name, time.Unix(n, 0), time.Unix(n, 0))
	case "stat":
		info, err := os.Stat(name)
		if err != nil {
			return "", err
		}
		return strconv.FormatInt(info.Size(), 10) + " " + strconv.FormatInt(info.ModTime().Unix(), 10), nil
	case "list":
		entries, err := os.ReadDir(name)
		var names []string
		for _, e := range entries {
			names = append(names, e.Name()+map[bool]string{true: "/"}[e.IsDir()])
		}
		return strings.Join(names, " "), err
	case "mkdir":
		return "ok", os.MkdirAll(name, 0o755)
	case "remove":
		return "ok", os.Remove(name)
	case "rename":
		return "ok", os.Rename(name, arg)
	case "symlink":
		return "ok", os.Symlink(name, arg)
	case "link":
		return "ok", os.Link(name, arg)
	case "readlink":
		return os.Readlink(name)
	case "early":
		if errEarly != nil {
			return "", errEarly
		}
		buf := make([]byte, 3)
		_, err := io.ReadFull(early, buf)
		return string(buf), err
	case "close-early":
		return "ok", early.Close()
	case "hold":
		var err error
		held, err = os.OpenFile(name, os.O_RDWR, 0)
		return "ok", err
	case "write-held":
		_, err := held.WriteString(name)
		return "ok", err
	}
	return "", os.ErrInvalid
}

func edit(name string, flags int, change func(*os.File) (int, error)) (string, error) {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|flags, 0o644)
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	_, err = change(f)
	return "ok", err
}
