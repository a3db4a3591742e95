//go:build wasip1

// Command probe is a plugin that runs its request as a script.
package main

import (
	"github.com/lamina-run/lamina/testdata/guests/sandbox/abi"
	"github.com/lamina-run/lamina/testdata/guests/sandbox/ops"
)

//go:wasmexport lamina_v1_handle
func handle(size uint32) { abi.Reply([]byte(ops.Run(string(abi.Read(size))))) }

//go:wasmexport lamina_v1_describe
func describe() { abi.Reply([]byte(ops.Run("echo probe\nread /data/a.txt\nearly"))) }

func main() {}
