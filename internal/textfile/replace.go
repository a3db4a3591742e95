package textfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
)

// PartialPrefix starts the name of a file that Replace is still writing.
const PartialPrefix = ".partial-"

// Replace writes a file so that a reader finds all of its old content or all of data.
func Replace(path string, data []byte, perm fs.FileMode) error {
	temp, err := os.CreateTemp(filepath.Dir(path), PartialPrefix)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }()
	_, err = temp.Write(data)
	if err := errors.Join(err, temp.Chmod(perm), temp.Sync(), temp.Close()); err != nil {
		return err
	}
	return os.Rename(temp.Name(), path)
}
