//go:build wasip1

package sdk

import (
	"os"
	"runtime"
	"unsafe"
)

//go:wasmimport lamina:v1 read
func hostRead(ptr unsafe.Pointer, capacity uint32) uint32

//go:wasmimport lamina:v1 call
func hostCall(ptr unsafe.Pointer, length uint32) uint32

//go:wasmimport lamina:v1 reply
func hostReply(ptr unsafe.Pointer, length uint32)

// Importing this directly keeps crypto/rand's packages out of plugins that have no other use for them.
//
//go:wasmimport wasi_snapshot_preview1 random_get
func randomGet(ptr unsafe.Pointer, length uint32) uint32

// served is a variable because exports take no receiver. Only Serve writes it.
var served *Plugin

// Serve makes p the module's plugin. Call it once, from an init function.
func Serve(p *Plugin) {
	if served != nil {
		panic("sdk.Serve was called twice")
	}
	served = p
	// Every call starts from this heap. If it were close to a collection, every call would pay for one.
	runtime.GC()
	rehearse()
}

//go:wasmexport lamina_v1_handle
func handle(length uint32) {
	if served == nil {
		notServed()
		return
	}
	reply(served.Handle(Host{Call: call, Dir: os.DirFS}, pending(length)))
}

//go:wasmexport lamina_v1_describe
func describe() {
	if served == nil {
		notServed()
		return
	}
	reply(served.Describe())
}

func notServed() {
	reply(newCall(Host{}).reply("", nil, defect("the plugin did not call sdk.Serve from an init function; main never runs")))
}

func pointer(b []byte) unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(b)) }

func pending(length uint32) []byte {
	frame := make([]byte, length)
	hostRead(pointer(frame), length)
	return frame
}

func call(frame []byte) []byte { return pending(hostCall(pointer(frame), uint32(len(frame)))) }

func reply(frame []byte) { hostReply(pointer(frame), uint32(len(frame))) }

func randomBytes(b []byte) {
	if randomGet(pointer(b), uint32(len(b))) != 0 {
		panic("the host gave no random bytes")
	}
}

// rehearse does once, before the snapshot, what Go's runtime would otherwise do
// lazily in every call: grow the stack, claim a span for each small size, fill
// the pools of fmt and the tables of interface methods.
func rehearse() {
	growStack()
	for size := 8; size <= 4096; size += max(8, size/16) {
		runtime.KeepAlive(make([]byte, size))
		runtime.KeepAlive(make([]*byte, size/8))
	}
	type sample struct {
		Text  string   `json:"text"`
		Items []string `json:"items"`
	}
	p := Plugin{
		Layer: NewLayer(func(l *LayerCall, _ NoConfig) error {
			l.Set("C3.copy", l.Get("C2.input"))
			l.Decide("DONE", "%s %d", l.ID, 1)
			return nil
		}),
		Tools: []*Tool{NewTool("t", Read, "", func(_ *Call, in sample) (sample, error) { return in, nil })},
	}
	const meta = "[mid:00000000000a,seq:1,ts:0]"
	p.Handle(Host{}, []byte(`@host>req:layer{layer:l|ctx:{C2:{input:{a:"b_c",n:[1,true]}}}}`+meta))
	p.Handle(Host{}, []byte(`@host>req:tool{tool:t|args:{items:[a],text:"b_c"}|schema:TC}`+meta))
}

//go:noinline
func growStack() {
	var frame [24 << 10]byte
	touch(frame[:])
}

//go:noinline
func touch(b []byte) { b[0] = 1 }
