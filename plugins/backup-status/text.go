package main

import (
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// decodeText returns a file as UTF-8 with LF line ends, however an editor saved it.
func decodeText(data []byte) string {
	var text string
	switch {
	case len(data) < 2:
		text = string(data)
	// Text has no NUL, so one in the first pair is UTF-16 without its mark.
	case data[0] == 0xFF && data[1] == 0xFE, data[0] != 0 && data[1] == 0:
		text = decodeUTF16(data, binary.LittleEndian)
	case data[0] == 0xFE && data[1] == 0xFF, data[0] == 0 && data[1] != 0:
		text = decodeUTF16(data, binary.BigEndian)
	default:
		text = string(data)
	}
	// Joining files leaves their marks in the middle.
	text = strings.ReplaceAll(text, "\uFEFF", "")
	text = strings.ReplaceAll(text, "\r\n", "\n")
	return strings.TrimSuffix(strings.ReplaceAll(text, "\r", "\n"), "\x1A")
}

func decodeUTF16(data []byte, order binary.ByteOrder) string {
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	text := string(utf16.Decode(units))
	if len(data)%2 == 1 {
		text += "\xFF" // Half a character makes its line unparsable, which is then reported.
	}
	return text
}
