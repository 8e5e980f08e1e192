package pgkeel

import (
	"context"
	"database/sql"
	"errors"
	"math/rand/v2"
	"slices"
	"time"
	"unicode/utf8"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

// The pause before subscribing again doubles from the first to the last.
const (
	firstResubscribeDelay = 50 * time.Millisecond
	lastResubscribeDelay  = 2 * time.Second
)

// ErrListenerClosed is what [Listener.Next] returns after [Listener.Close].
var ErrListenerClosed = errors.New("pgkeel: the listener is closed")

// An Event is a notification, or a gap.
type Event struct {
	Channel, Payload string
	// Gap is set, in place of those, when notifications may have been missed. The subscription is
	// working again by then, so a program that now reads the state they announce misses nothing.
	Gap *pb.Gap
}

// A Listener is a subscription to notifications. It subscribes again by itself when its stream
// ends, and then reports a gap. It is safe for concurrent use.
type Listener struct {
	config   *config
	channel  *channel
	channels []string
	stop     context.CancelFunc
	events   chan Event // closed at the end
	ending   error      // set before that
}

// Listen subscribes to channels, named exactly as pg_notify is given them. Once it has returned,
// nothing is missed without a gap. The context limits only that wait.
//
// The listener holds no connection of the pool, and lasts until it is closed.
func Listen(ctx context.Context, db *sql.DB, channels ...string) (*Listener, error) {
	if slices.ContainsFunc(channels, func(name string) bool { return !utf8.ValidString(name) }) {
		return nil, refusal("A channel's name is not UTF-8.", "")
	}
	l := &Listener{channels: slices.Clone(channels), events: make(chan Event)}
	if err := withPooledConn(ctx, db, func(c *conn) error {
		l.config, l.channel = c.config, shareChannel(c.config.endpoint)
		return nil
	}); err != nil {
		return nil, err
	}
	s, failure := l.subscribe(ctx)
	if failure != nil {
		l.channel.release()
		return nil, failure
	}
	life, stop := context.WithCancel(context.Background())
	l.stop = stop
	go l.run(life, s)
	return l, nil
}

// Next waits for an event. If the context ends first, the listener can still be used. Any other
// error is final.
func (l *Listener) Next(ctx context.Context) (Event, error) {
	select {
	case event, open := <-l.events:
		if !open {
			return Event{}, l.ending
		}
		return event, nil
	case <-ctx.Done():
		return Event{}, ctx.Err()
	}
}

// Close ends the subscription.
func (l *Listener) Close() error {
	l.stop()
	for range l.events {
	}
	return nil
}

func (l *Listener) subscribe(ctx context.Context) (*stream, *Failure) {
	b := newBudget(ctx, l.config.timeout)
	defer b.release()
	request := func() any { return &pb.ListenRequest{Channels: l.channels} }
	return l.channel.ask(b, pb.DatabaseService_Listen_FullMethodName, request,
		new(pb.ListenResponse), NotExecuted)
}

func (l *Listener) run(life context.Context, s *stream) {
	defer close(l.events)
	defer l.channel.release()
	for {
		why := l.relay(life, s)
		if s, l.ending = l.resubscribe(life); l.ending != nil {
			return
		}
		l.emit(life, Event{Gap: &pb.Gap{Cause: pb.Gap_CAUSE_RESUBSCRIBED,
			Reason: "The subscription was made again after it had ended: " + why.Message}})
	}
}

// relay passes a stream's events on, and returns why it ended.
func (l *Listener) relay(life context.Context, s *stream) *Failure {
	defer s.abort(nil)
	defer context.AfterFunc(life, func() { s.abort(nil) })()
	for {
		var response pb.ListenResponse
		if err := s.RecvMsg(&response); err != nil {
			return s.explain(err, NotExecuted)
		}
		if note := response.GetNotification(); note != nil || response.GetGap() != nil {
			l.emit(life, Event{note.GetChannel(), note.GetPayload(), response.GetGap()})
		}
	}
}

func (l *Listener) emit(life context.Context, event Event) {
	select {
	case l.events <- event:
	case <-life.Done():
	}
}

// resubscribe tries for as long as waiting may help. It tries once whatever ended the stream, since
// a withdrawn token may have a successor.
func (l *Listener) resubscribe(life context.Context) (*stream, error) {
	delay := firstResubscribeDelay
	for ; sleep(life, delay/2+rand.N(delay/2)); delay = min(2*delay, lastResubscribeDelay) {
		s, failure := l.subscribe(life)
		if failure == nil {
			return s, nil
		}
		if life.Err() == nil && !failure.Retryable && !failure.isTransient() {
			return nil, failure
		}
	}
	return nil, ErrListenerClosed
}
