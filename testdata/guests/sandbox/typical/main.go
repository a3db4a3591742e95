//go:build wasip1

// Command typical is the benchmarks' plugin. It decodes a JSON request, and either masks the e-mail
// addresses in its text or does the CPU-bound work that it names.
package main

import (
	"bytes"
	"compress/flate"
	"crypto/sha256"
	"encoding/json"
	"os"
	"regexp"
	"slices"
	"strconv"

	"github.com/lamina-run/lamina/testdata/guests/sandbox/abi"
)

var email = regexp.MustCompile(`[a-z0-9._]+@[a-z0-9.]+\.[a-z]{2,}`)

type message struct {
	ID   string   `json:"id"`
	Text string   `json:"text"`
	Tags []string `json:"tags"`
	Work string   `json:"work,omitempty"`
}

//go:wasmexport lamina_v1_handle
func handle(size uint32) { abi.Reply(answer(abi.Read(size))) }

// With WARM set to a sample request, the tables that encoding/json and regexp build on first use
// are part of the snapshot.
func init() {
	if sample := os.Getenv("WARM"); sample != "" {
		answer([]byte(sample))
	}
}

func answer(request []byte) []byte {
	var m message
	if err := json.Unmarshal(request, &m); err != nil {
		panic(err)
	}
	if m.Work != "" {
		m.Text = strconv.Itoa(work(m.Work))
	} else {
		m.Text = email.ReplaceAllString(m.Text, "[email]")
	}
	frame, err := json.Marshal(m)
	if err != nil {
		panic(err)
	}
	return frame
}

// The buffers are static, so that a reused instance and a restored one do the same work.
var (
	numbers [20_000]uint32
	buffer  [1 << 18]byte
)

func scramble(state uint32) {
	for i := range numbers {
		state = state*1664525 + 1013904223
		numbers[i], buffer[i] = state, byte('a'+state>>28)
	}
}

// work takes some tens of milliseconds.
func work(name string) (result int) {
	scramble(0)
	switch name {
	case "sha256":
		for range 8 {
			result += int(sha256.Sum256(buffer[:])[0])
		}
	case "sort":
		for round := range uint32(10) {
			scramble(round)
			slices.Sort(numbers[:])
			result += int(numbers[len(numbers)/2] >> 8)
		}
	case "deflate":
		var out bytes.Buffer
		w, _ := flate.NewWriter(&out, flate.BestCompression)
		for range 10 {
			_, _ = w.Write(buffer[:])
		}
		_ = w.Close()
		result = out.Len()
	case "fib":
		result = fib(32)
	}
	return result
}

func fib(n int) int {
	if n < 2 {
		return n
	}
	return fib(n-1) + fib(n-2)
}

func main() {}
