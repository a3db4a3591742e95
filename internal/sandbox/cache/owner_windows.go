package cache

import (
	"fmt"
	"os"
	"syscall"
)

// makePrivate leaves dir with the access rules that it inherits.
func makePrivate(string) error { return nil }

// identify describes a file by its size and time of creation, which a copy does not keep.
func identify(path string) (string, error) {
	info, err := os.Lstat(path)
	if err != nil {
		return "", err
	}
	return fmt.Sprint(info.Size(), info.Sys().(*syscall.Win32FileAttributeData).CreationTime.Nanoseconds()), nil
}
