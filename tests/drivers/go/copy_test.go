package drivers

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"pgkeel.dev/pgkeel"
)

// endless reads as rows for ever.
type endless struct{}

func (endless) Read(buffer []byte) (int, error) { return copy(buffer, strings.Repeat("1\n", 500)), nil }

func TestCopyCarriesTheSameBytesBothWays(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int, word text)")
	conn := connOf(t, s.open(""))
	var sent, received bytes.Buffer
	for n := range 50_000 {
		fmt.Fprintf(&sent, "%d,\"é, %d\"\n", n, n)
	}
	count, err := pgkeel.CopyIn(t.Context(), conn, "COPY t FROM STDIN (FORMAT csv)", bytes.NewReader(sent.Bytes()))
	check(t, err)
	equal(t, count, 50_000)
	equal(t, one[int](t, s.direct, "SELECT count(*) FROM t WHERE word = 'é, ' || n"), 50_000)
	count, err = pgkeel.CopyOut(t.Context(), conn, "COPY (TABLE t ORDER BY n) TO STDOUT (FORMAT csv)", &received)
	check(t, err)
	equal(t, count, 50_000)
	equal(t, bytes.Equal(received.Bytes(), sent.Bytes()), true)

	tx := begin(t, conn)
	_, err = pgkeel.CopyIn(t.Context(), conn, "COPY t (n) FROM STDIN", iotest.DataErrReader(strings.NewReader("-1\n")))
	check(t, err)
	equal(t, one[int](t, tx, "SELECT min(n) FROM t"), -1)
	check(t, tx.Rollback())
	equal(t, one[int](t, s.direct, "SELECT min(n) FROM t"), 0)
}

func TestAFailedCopyLoadsNothingAndLeavesTheConnectionUsable(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int)")
	conn := connOf(t, s.open(""))
	load := func(ctx context.Context, parts ...io.Reader) error {
		_, err := pgkeel.CopyIn(ctx, conn, "COPY t FROM STDIN", io.MultiReader(parts...))
		return err
	}

	err := load(t.Context(), strings.NewReader("1\nx\n"), endless{})
	failed(t, err, "query_error", pgkeel.RolledBack)
	mentions(t, err, "e 2, ") // "line 2" or "Zeile 2"

	err = load(t.Context(), strings.NewReader("1\n"), iotest.ErrReader(io.ErrUnexpectedEOF))
	failed(t, err, "cancelled", pgkeel.RolledBack)
	causedBy(t, err, io.ErrUnexpectedEOF)

	ctx, cancel := context.WithCancel(t.Context())
	wait := inBackground(func() error { return load(ctx, endless{}) })
	s.awaitBackends(1, "state = 'active' AND query LIKE 'COPY t%'")
	cancel()
	causedBy(t, wait(), context.Canceled)

	mentions(t, try(conn, "COPY t FROM STDIN"), "CopyIn")
	_, err = pgkeel.CopyIn(t.Context(), conn, "SELECT 1", endless{})
	mentions(t, err, "no COPY FROM STDIN")

	_, closed := io.Pipe()
	closed.Close()
	_, err = pgkeel.CopyOut(t.Context(), conn, "COPY (SELECT generate_series(1, 1e12::int8)) TO STDOUT", closed)
	causedBy(t, err, io.ErrClosedPipe)
	equal(t, one[int](t, conn, "SELECT count(*) FROM t"), 0)
}
