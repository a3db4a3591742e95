// Package conformance holds the one suite that every SDK must pass. Its guests,
// the same plugin in each language, are in testdata/guests/abi.
package conformance
