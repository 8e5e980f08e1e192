package drivers

import (
	"context"
	"syscall"
	"testing"

	"pgkeel.dev/pgkeel"
	pb "pgkeel.dev/pgkeel/pgkeelv1"
	"pgkeel.dev/tests/drivers/rig"
)

func TestAListenerHearsEverythingOrAGap(t *testing.T) {
	s, balancer, _ := newProxiedSite(t)
	db := openAt(t, balancer.Address, "")
	subscribing, subscribed := context.WithCancel(t.Context())
	listener, err := pgkeel.Listen(subscribing, db, "Jobs", "mail")
	check(t, err)
	defer listener.Close()
	subscribed()
	_, err = listener.Next(subscribing)
	causedBy(t, err, context.Canceled)
	equal(t, db.Stats().InUse, 0)

	next := func() pgkeel.Event {
		t.Helper()
		ctx, cancel := context.WithTimeout(t.Context(), rig.Patience)
		defer cancel()
		event, err := listener.Next(ctx)
		check(t, err)
		return event
	}
	hears := func() {
		t.Helper()
		exec(t, s.direct, `NOTIFY "Jobs", 'é'; NOTIFY other; NOTIFY mail`)
		equal(t, []pgkeel.Event{next(), next()}, []pgkeel.Event{{Channel: "Jobs", Payload: "é"}, {Channel: "mail"}})
	}
	hears()

	exec(t, s.direct, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity
		WHERE datname = current_database() AND application_name LIKE 'pgkeel%'`)
	equal(t, next().Gap.GetCause(), pb.Gap_CAUSE_CONNECTION_LOST)
	hears()

	s.server.Stop(syscall.SIGTERM)
	balancer.Lead(s.serve(cluster.Address).Address)
	equal(t, next().Gap.GetCause(), pb.Gap_CAUSE_RESUBSCRIBED)
	hears()

	check(t, listener.Close())
	_, err = listener.Next(t.Context())
	causedBy(t, err, pgkeel.ErrListenerClosed)
}

func TestABadSubscriptionIsRefused(t *testing.T) {
	db := newSite(t).open("")
	for _, channels := range [][]string{nil, {""}, {"\xff"}} {
		_, err := pgkeel.Listen(t.Context(), db, channels...)
		failed(t, err, "invalid_request", pgkeel.NotExecuted)
	}
}
