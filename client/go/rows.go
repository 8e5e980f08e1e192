package pgkeel

import (
	"database/sql/driver"
	"encoding/binary"
	"fmt"
	"io"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// rows reads a result one chunk at a time.
type rows struct {
	columns
	conn *conn
	step *step // where more chunks come from; nil if there are none

	// What is left of the chunk. It has rows of only one of the two kinds.
	packed      []byte
	packedCount uint64
	unpacked    []*pb.Row
}

// wholeRows is for a result that came in one piece.
func (c *conn) wholeRows(result *pb.Result, failure *Failure) (driver.Rows, error) {
	if failure != nil {
		return nil, failure
	}
	r := &rows{conn: c}
	r.load(result)
	c.reader = r
	return r, nil
}

// streamedRows returns a failure that comes before any row, as the error of the query itself.
func (c *conn) streamedRows(t *step) (driver.Rows, error) {
	r := &rows{conn: c, step: t}
	if err := r.fill(); err != nil && err != io.EOF {
		return nil, err
	}
	c.reader = r
	return r, nil
}

// fill waits until there is a row to read, or returns io.EOF.
func (r *rows) fill() error {
	for r.packedCount == 0 && len(r.unpacked) == 0 {
		if r.step == nil {
			return io.EOF
		}
		if chunk := r.step.nextChunk(); chunk != nil {
			r.load(chunk)
		} else if err := r.Close(); err != nil {
			return err
		}
	}
	return nil
}

func (r *rows) load(chunk *pb.Result) {
	if r.columns == nil {
		r.columns = chunk.GetColumns()
	}
	r.packed, r.packedCount, r.unpacked = chunk.GetPacked(), chunk.GetPackedCount(), chunk.GetRows()
}

func (r *rows) Next(row []driver.Value) error {
	if err := r.fill(); err != nil {
		return err
	}
	if r.packedCount == 0 {
		return r.nextUnpacked(row)
	}
	r.packedCount--
	for i, column := range r.columns {
		mark, width := binary.Uvarint(r.packed)
		if width <= 0 || mark > uint64(len(r.packed)-width)+1 {
			return malformedAnswer()
		}
		r.packed = r.packed[width:]
		if row[i] = nil; mark == 0 {
			continue
		}
		size := mark - 1
		var err error
		if row[i], err = decodeCell(column, r.packed[:size:size]); err != nil {
			return unreadable(column, err)
		}
		r.packed = r.packed[size:]
	}
	return nil
}

func (r *rows) nextUnpacked(row []driver.Value) (err error) {
	values := r.unpacked[0].Values
	r.unpacked = r.unpacked[1:]
	if len(values) != len(r.columns) {
		return malformedAnswer()
	}
	for i, column := range r.columns {
		if row[i], err = decodeValue(column, values[i]); err != nil {
			return unreadable(column, err)
		}
	}
	return nil
}

func unreadable(column *pb.Column, err error) error {
	return fmt.Errorf("pgkeel: cannot read the %s in column %q: %w", column.TypeName, column.Name, err)
}

// Close lets the statement run to its end, since stopping it would undo a write and fail a
// transaction. Cancelling the query's context does stop it.
func (r *rows) Close() error {
	// Rows close themselves at their end, and database/sql closes them again. By then the connection
	// may be busy with another goroutine's rows, which a third query must not be let in to take.
	if r.conn.reader == r {
		r.conn.reader = nil
	}
	t := r.step
	if r.step = nil; t == nil {
		return nil
	}
	return t.finish().asError()
}
