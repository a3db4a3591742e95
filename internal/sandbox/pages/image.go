// Package pages keeps an image of a guest's memory and puts a used memory back to it.
//
// On Linux a memory is a private mapping of the image. A page that the guest has ever written is
// then no longer the image's, which /proc/self/pagemap shows, so a restore looks only at those and
// takes no page fault. Elsewhere, or where that fails its self-test, a restore copies everything.
package pages

import "bytes"

// Image is a memory's contents at one moment. It is safe for concurrent use.
type Image struct {
	data   []byte
	shared *sharedImage // nil if restores copy
}

// Capture takes an image of mem. With a nil Tracker, restores copy everything.
func (t *Tracker) Capture(mem []byte) *Image {
	if im := t.share(mem); im != nil {
		return im
	}
	return &Image{data: bytes.Clone(mem)}
}

// Size is the length of the captured memory.
func (im *Image) Size() int { return len(im.data) }

// Close frees the image. No View of it may be restored afterwards.
func (im *Image) Close() {
	if im.shared != nil {
		im.shared.close(im.data)
	}
	*im = Image{}
}

// View ties one memory to an Image.
type View struct {
	image    *Image
	entries  []byte // scratch for the page map
	restores int
	backoff  int
}

// Attach gives mem the image's contents. It must be as long as the image, and lie in a Region or
// in an engine's own anonymous mapping, with nothing written beyond it.
func (im *Image) Attach(mem []byte) (*View, error) {
	if im.shared != nil {
		return &View{image: im}, im.shared.mapOver(mem)
	}
	copy(mem, im.data)
	return &View{image: im}, nil
}

// Restore puts the image back in mem, and zeroes whatever mem has grown by.
// After an error the memory must not be used again.
func (v *View) Restore(mem []byte) error {
	if v.image.shared != nil {
		return v.restoreWritten(mem)
	}
	clear(mem[copy(mem, v.image.data):])
	return nil
}
