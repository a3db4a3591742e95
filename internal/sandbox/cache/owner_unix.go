//go:build unix

package cache

import (
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// makePrivate closes dir to other users, and checks that none of them can swap it for another.
func makePrivate(dir string) error {
	var own unix.Stat_t
	if err := unix.Lstat(dir, &own); err != nil {
		return &os.PathError{Op: "lstat", Path: dir, Err: err}
	}
	if int(own.Uid) != os.Geteuid() || own.Mode&unix.S_ISVTX != 0 {
		return fmt.Errorf("%s belongs to another user, or is shared", dir)
	}
	for above := dir; above != filepath.Dir(above); {
		above = filepath.Dir(above)
		var st unix.Stat_t
		if err := unix.Lstat(above, &st); err != nil {
			return &os.PathError{Op: "lstat", Path: above, Err: err}
		}
		foreign := st.Uid != 0 && int(st.Uid) != os.Geteuid()
		open := st.Mode&0o002 != 0 || st.Mode&0o020 != 0 && int(st.Gid) != os.Getegid()
		if foreign || open && st.Mode&unix.S_ISVTX == 0 {
			return fmt.Errorf("another user can write to %s", above)
		}
	}
	if own.Mode&0o077 != 0 {
		return os.Chmod(dir, 0o700)
	}
	return nil
}

// identify describes a file by what its writer cannot choose, and refuses one that is not this user's alone.
func identify(path string) (string, error) {
	var st unix.Stat_t
	if err := unix.Lstat(path, &st); err != nil {
		return "", err
	}
	if int(st.Uid) != os.Geteuid() || st.Mode&0o022 != 0 {
		return "", fmt.Errorf("another user can write to %s", path)
	}
	return fmt.Sprint(st.Size, st.Ino, st.Ctim.Nano()), nil
}
