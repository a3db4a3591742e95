//go:build wasip1

// Package abi binds the three imports of host ABI version 1 directly.
package abi

import "unsafe"

//go:wasmimport lamina:v1 read
func read(ptr unsafe.Pointer, capacity uint32) uint32

//go:wasmimport lamina:v1 call
func call(ptr unsafe.Pointer, size uint32) uint32

//go:wasmimport lamina:v1 reply
func reply(ptr unsafe.Pointer, size uint32)

// Read returns the pending frame, which has the given size.
func Read(size uint32) []byte {
	frame := make([]byte, size)
	read(unsafe.Pointer(unsafe.SliceData(frame)), size)
	return frame
}

// Call returns the host's answer to a frame.
func Call(frame []byte) []byte {
	return Read(call(unsafe.Pointer(unsafe.SliceData(frame)), uint32(len(frame))))
}

// Reply sends the final frame.
func Reply(frame []byte) { reply(unsafe.Pointer(unsafe.SliceData(frame)), uint32(len(frame))) }
