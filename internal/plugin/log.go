package plugin

import (
	"strings"

	"github.com/lamina-run/lamina/internal/gateway"
	"github.com/lamina-run/lamina/internal/trace"
)

// logs gathers what one invocation prints. Each stream is redacted whole, so
// that a value split over two writes is still found.
type logs struct {
	streams []stream
	size    int
}

type stream struct {
	name string
	text []byte
}

// maxLogBytes bounds what is kept. The sandbox bounds stdout and stderr, but not log frames.
const maxLogBytes = 2 << 20

func (l *logs) write(name string, text []byte) {
	if l.size >= maxLogBytes {
		return
	}
	l.size += len(text)
	for i := range l.streams {
		if l.streams[i].name == name {
			l.streams[i].text = append(l.streams[i].text, text...)
			return
		}
	}
	l.streams = append(l.streams, stream{name, text})
}

func (l *logs) record(caller *gateway.Caller, plugin string) {
	for _, s := range l.streams {
		caller.Trace().Log(trace.Log{Where: caller.Where(), Plugin: plugin, Stream: s.name, Text: strings.TrimRight(string(s.text), "\n")})
	}
}
