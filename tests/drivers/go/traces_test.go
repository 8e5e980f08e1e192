package drivers

import (
	"context"
	"strings"
	"testing"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"pgkeel.dev/pgkeel"
	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// The first call opens any stream, which the untraced one then shares.
var traceIDs = []string{"0af7651916cd43dd8448eb211c80319c", "", "000000000000000000000000000000ff"}

// inTrace returns a context without a span for an empty id.
func inTrace(t *testing.T, id string) context.Context {
	if id == "" {
		return t.Context()
	}
	traceID, err := trace.TraceIDFromHex(id)
	check(t, err)
	return trace.ContextWithSpanContext(t.Context(),
		trace.NewSpanContext(trace.SpanContextConfig{TraceID: traceID, SpanID: trace.SpanID{7}}))
}

// listBlocked runs work that needs the table t, and returns the server's report of it while it waits.
func (s *site) listBlocked(work func() error) *pb.CallReport {
	s.t.Helper()
	channel, err := grpc.NewClient(s.server.Address, grpc.WithNoProxy(),
		grpc.WithTransportCredentials(insecure.NewCredentials()))
	check(s.t, err)
	defer channel.Close()
	blocker := begin(s.t, s.direct)
	exec(s.t, blocker, "LOCK t")
	finish := inBackground(work)
	s.awaitBackends(1, "wait_event = 'relation'")
	listed, err := pb.NewAdminServiceClient(channel).ListCalls(s.t.Context(), &pb.ListCallsRequest{})
	check(s.t, err)
	check(s.t, blocker.Rollback())
	check(s.t, finish())
	equal(s.t, len(listed.Calls), 1)
	return listed.Calls[0]
}

func TestEachCallHasTheTraceOfItsContextOrNone(t *testing.T) {
	s := newSite(t)
	exec(t, s.direct, "CREATE TABLE t (n int)")
	conn := connOf(t, s.open(""))
	for rpc, call := range map[string]func(ctx context.Context, id string) error{
		"Query": func(ctx context.Context, _ string) error { // on Multiplex
			return conn.QueryRowContext(ctx, "SELECT count(*) FROM t").Scan(new(int))
		},
		"Session": func(ctx context.Context, _ string) error {
			_, err := pgkeel.CopyIn(ctx, conn, "COPY t FROM STDIN", strings.NewReader("1\n"))
			return err
		},
		"Batch": func(ctx context.Context, id string) error {
			_, err := conn.ExecContext(ctx, "INSERT INTO t VALUES (1)", &pgkeel.Key{Name: "key " + id})
			return err
		},
	} {
		for _, id := range traceIDs {
			ctx := inTrace(t, id)
			report := s.listBlocked(func() error { return call(ctx, id) })
			equal(t, report.Rpc+" "+report.TraceId, rpc+" "+id)
		}
	}
}

func TestARollbackKeepsTheTraceOfItsTransaction(t *testing.T) {
	s := newSite(t, "PGKEEL_SLOW_CALL_TIME=1us") // so that every step is logged
	tx, err := s.open("").BeginTx(inTrace(t, traceIDs[0]), nil)
	check(t, err)
	check(t, tx.Rollback())
	eventually(t, "the rollback's line, with its trace", func() bool {
		for line := range strings.Lines(s.server.Log()) {
			if strings.Contains(strings.ToUpper(line), "ROLLBACK") && strings.Contains(line, traceIDs[0]) {
				return true
			}
		}
		return false
	})
}
