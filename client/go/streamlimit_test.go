package pgkeel

import (
	"math"
	"net"
	"slices"
	"testing"
)

func TestTheStreamLimitIsFoundHoweverTheFramesAreCut(t *testing.T) {
	limitOfSeven := []byte{0, 0, 12, 4, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 9, 0, 3, 0, 0, 0, 7}
	frames := slices.Concat(
		[]byte{0, 0, 0, 4, 0, 0, 0, 0, 0},                // settings without a limit
		[]byte{0, 0, 21, 0, 0, 0, 0, 0, 1}, limitOfSeven, // data that looks like settings
		[]byte{0, 0, 0, 0, 1, 0, 0, 0, 1}, // no data
		limitOfSeven)
	for size := 1; size <= len(frames); size++ {
		ours, theirs := net.Pipe()
		go func() {
			_, _ = theirs.Write(frames)
			theirs.Close()
		}()
		var got []uint32
		watched := watchedConn{Conn: ours, limit: math.MaxUint32, note: func(limit uint32) { got = append(got, limit) }}
		for err := error(nil); err == nil; {
			_, err = watched.Read(make([]byte, size))
		}
		if !slices.Equal(got, []uint32{math.MaxUint32, 7}) {
			t.Errorf("in reads of %d bytes, the limits were %v", size, got)
		}
	}
}
