package drivers

import (
	"context"
	"database/sql"
	"io"
	"net"
	"testing"
	"time"

	"pgkeel.dev/pgkeel"
	"pgkeel.dev/tests/drivers/rig"
)

// openSession leaves the connection with an idle session, and so with a stream. The context has no
// deadline, but ends if the work hangs.
func openSession(t *testing.T, conn *sql.Conn) error {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	defer time.AfterFunc(rig.Patience/4, cancel).Stop()
	_, err := conn.ExecContext(ctx, "SHOW work_mem")
	return err
}

func TestMoreConnectionsThanTheServiceTakesStreams(t *testing.T) {
	s := newSite(t, "POOL_MAX_SIZE=2", "POOL_MIN_SIZE=1", "POOL_MAX_WAITERS=2") // which makes it 1,028
	proxy := rig.StartProxy(t, s.server.Address)
	db := openAt(t, proxy.Address, "")
	for range 1050 {
		check(t, openSession(t, connOf(t, db)))
	}
	check(t, db.Ping())
	_, ever := proxy.Connections()
	equal(t, ever, 2)
}

func TestMoreConnectionsThanAProxyTakesStreams(t *testing.T) {
	s := newSite(t)
	for _, limit := range []int{1, 7} {
		counter := rig.StartProxy(t, rig.StartGateway(t, s.server.Address, limit))
		db := openAt(t, counter.Address, "")
		db.SetMaxIdleConns(0)
		var conns []*sql.Conn
		var waits []func() error
		for range 40 { // all at once, before the limit is known
			conn := connOf(t, db)
			conns, waits = append(conns, conn), append(waits, inBackground(func() error { return openSession(t, conn) }))
		}
		for _, wait := range waits {
			check(t, wait())
		}
		listener, err := pgkeel.Listen(t.Context(), db, "jobs")
		check(t, err)
		check(t, listener.Close())
		exec(t, db, "SELECT 1", &pgkeel.Key{Name: "a"})
		for _, conn := range conns {
			check(t, conn.Close())
		}
		eventually(t, "the spare gRPC connections to close", func() bool {
			open, _ := counter.Connections()
			return open == 1
		})
		check(t, db.Ping())
	}
}

func TestASessionThatTheServiceHasNoRoomForIsAFailure(t *testing.T) {
	s := newSite(t, "PGKEEL_MEMORY_BUDGET=16MiB", "PGKEEL_MAX_REQUEST_BYTES=64KiB", "PGKEEL_MAX_RESPONSE_BYTES=64KiB")
	db := s.open("")
	db.SetMaxIdleConns(0)
	var conns []*sql.Conn
	var err error
	for err == nil && len(conns) < 1000 {
		conns = append(conns, connOf(t, db))
		err = openSession(t, conns[len(conns)-1])
	}
	equal(t, failureOf(t, err).Retryable, true)
	for _, conn := range conns[:10] {
		check(t, conn.Close())
	}
	eventually(t, "room for the refused connection", func() bool { return openSession(t, conns[len(conns)-1]) == nil })
}

func TestAPeerThatTakesNoStreamsIsAnError(t *testing.T) {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	defer listener.Close()
	go func() {
		for caller, err := listener.Accept(); err == nil; caller, err = listener.Accept() {
			go func() {
				defer caller.Close()
				// A SETTINGS frame in which MAX_CONCURRENT_STREAMS is 0.
				_, _ = caller.Write([]byte{0, 0, 6, 4, 0, 0, 0, 0, 0, 0, 3, 0, 0, 0, 0})
				_, _ = io.Copy(io.Discard, caller)
			}()
		}
	}()
	err = openSession(t, connOf(t, openAt(t, listener.Addr().String(), "")))
	failed(t, err, "connection_failed", pgkeel.NotExecuted)
	mentions(t, err, "no more streams")
}
