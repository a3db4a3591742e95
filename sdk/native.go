//go:build !wasip1

package sdk

import "crypto/rand"

// Serve makes p the module's plugin. Call it once, from an init function.
// Outside WebAssembly it does nothing, so that the package can be tested with sdktest.
func Serve(*Plugin) {}

func randomBytes(b []byte) { _, _ = rand.Read(b) } // It is documented never to fail.
