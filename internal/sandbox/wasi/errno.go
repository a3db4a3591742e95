package wasi

import (
	"errors"
	"io"
	"io/fs"
	"strings"
	"syscall"
)

// errno is WASI's error number.
type errno uint16

const (
	success     errno = 0
	eAcces      errno = 2
	eAgain      errno = 6
	eBadF       errno = 8
	eDQuot      errno = 19
	eExist      errno = 20
	eInval      errno = 28
	eIO         errno = 29
	eIsDir      errno = 31
	eLoop       errno = 32
	eMFile      errno = 33
	eNameLong   errno = 37
	eNoEnt      errno = 44
	eNoSpc      errno = 51
	eNoSys      errno = 52
	eNotDir     errno = 54
	eNotEmpty   errno = 55
	eNotSock    errno = 57
	eNotSup     errno = 58
	eNXIO       errno = 60
	ePerm       errno = 63
	ePipe       errno = 64
	eROFS       errno = 69
	eSPipe      errno = 70
	eXDev       errno = 75
	eNotCapable errno = 76
)

func errnoOf(err error) errno {
	if err == nil || errors.Is(err, io.EOF) {
		return success
	}
	for _, known := range []struct {
		err   error
		errno errno
	}{
		{syscall.ENOTEMPTY, eNotEmpty}, // before ErrExist, which it also matches
		{syscall.ENOTDIR, eNotDir}, {syscall.EISDIR, eIsDir}, {syscall.ELOOP, eLoop}, {syscall.EINVAL, eInval},
		{syscall.ENAMETOOLONG, eNameLong}, {syscall.ENOSPC, eNoSpc}, {syscall.EROFS, eROFS}, {syscall.EAGAIN, eAgain},
		{syscall.EPIPE, ePipe}, {syscall.ENXIO, eNXIO}, {syscall.EMFILE, eMFile}, {syscall.EXDEV, eXDev},
		{fs.ErrNotExist, eNoEnt}, {fs.ErrExist, eExist}, {fs.ErrPermission, eAcces},
	} {
		if errors.Is(err, known.err) {
			return known.errno
		}
	}
	// os.Root does not export this error. If its text changed, the guest would be refused with eIO.
	if strings.HasSuffix(err.Error(), "path escapes from parent") {
		return eNotCapable
	}
	return eIO
}
