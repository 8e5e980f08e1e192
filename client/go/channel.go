package pgkeel

import (
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/keepalive"
)

const (
	connectTimeout = 10 * time.Second
	// A service that is silent for one of these is pinged, and given up after another.
	keepaliveInterval = 10 * time.Second
	// What one stream may have unread. It is fixed, since gRPC would widen it for a slow reader.
	readAheadBytes = 2 << 20
)

// channels has the process's open channels, so that all of its pools share them.
var channels = struct {
	sync.Mutex
	open map[endpoint]*channel
}{open: map[endpoint]*channel{}}

// A channel is the way to one endpoint. It is safe for concurrent use.
type channel struct {
	endpoint endpoint
	users    int // under the lock of channels

	mutex       sync.Mutex
	links       []*link // where new streams go: to the first that has room
	streamLimit uint32  // the last that any link was told, which a new one starts with
	multiplexer *multiplexer
}

// A link is one gRPC connection. It is closed when it is retired and its last stream has ended, so
// that a transaction can finish on a replica that new calls have left. Its fields are under the
// channel's lock.
type link struct {
	*grpc.ClientConn
	// gRPC makes a stream past the peer's limit wait until another ends, which a session may never do.
	streams, streamLimit uint32
	opening              map[*stream]bool // the streams that gRPC has not started yet
}

// errLinkFull stops the opening of a stream that has to go to another link.
var errLinkFull = errors.New("it takes no more streams, even on a new connection")

// shareChannel returns the endpoint's channel, which the caller must release.
func shareChannel(to endpoint) *channel {
	channels.Lock()
	defer channels.Unlock()
	shared := channels.open[to]
	if shared == nil {
		shared = &channel{endpoint: to, streamLimit: math.MaxUint32}
		channels.open[to] = shared
	}
	shared.users++
	return shared
}

func (c *channel) release() {
	channels.Lock()
	defer channels.Unlock()
	if c.users--; c.users > 0 {
		return
	}
	delete(channels.open, c.endpoint)
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.multiplexer != nil {
		c.multiplexer.stop()
	}
	for _, l := range slices.Clone(c.links) {
		c.retireLocked(l)
	}
}

// currentMultiplexer returns one that takes calls.
func (c *channel) currentMultiplexer() *multiplexer {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if c.multiplexer == nil || c.multiplexer.closing.Load() {
		c.multiplexer = startMultiplexer(c)
	}
	return c.multiplexer
}

// borrowLink gives a new stream its link. The caller must then call noteOpened, and in the end
// returnLink.
func (c *channel) borrowLink(s *stream) error {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	for at := 0; s.link == nil && at < len(c.links); {
		switch l := c.links[at]; {
		// Left to gRPC's backoff, a failed link would also fail the first calls after an outage.
		case l.GetState() == connectivity.TransientFailure, l.streamLimit == 0:
			c.retireLocked(l)
		case l.streams < l.streamLimit:
			s.link = l
		default:
			at++
		}
	}
	if s.link == nil {
		l := &link{streamLimit: max(c.streamLimit, 1), opening: map[*stream]bool{}}
		var err error
		if l.ClientConn, err = dial(c.endpoint, func(limit uint32) { c.noteLimit(l, limit) }); err != nil {
			return err
		}
		s.link, c.links = l, append(c.links, l)
	}
	s.link.streams++
	s.link.opening[s] = true
	return nil
}

func (c *channel) noteOpened(s *stream) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	delete(s.link.opening, s)
}

// noteLimit turns away the streams that were given the link before it was known to have no room.
func (c *channel) noteLimit(l *link, limit uint32) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	l.streamLimit, c.streamLimit = limit, limit
	excess := int64(l.streams) - int64(limit)
	for s := range l.opening {
		if excess--; excess < 0 {
			break
		}
		s.abort(errLinkFull)
	}
}

// returnLink keeps no link but the first open without a stream.
func (c *channel) returnLink(l *link) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if l.streams--; l.streams > 0 {
		return
	}
	if at := slices.Index(c.links, l); at > 0 {
		c.retireLocked(l)
	} else if at < 0 {
		l.closeSoon()
	}
}

// retire makes the next stream connect anew, which may lead it to another replica.
func (c *channel) retire(l *link) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.retireLocked(l)
}

func (c *channel) retireLocked(l *link) {
	if at := slices.Index(c.links, l); at >= 0 {
		if c.links = slices.Delete(c.links, at, at+1); l.streams == 0 {
			l.closeSoon()
		}
	}
}

// closeSoon is for a locked channel, which must not wait for the network as Close may.
func (l *link) closeSoon() { go l.Close() }

// dial calls noteLimit whenever the peer says how many streams it takes at once.
func dial(to endpoint, noteLimit func(uint32)) (*grpc.ClientConn, error) {
	certificates, err := to.readCertificates()
	if err != nil {
		return nil, err
	}
	// With passthrough the name is looked up at every connect, and no retry policy from DNS can
	// send a write twice.
	return grpc.NewClient("passthrough:///"+to.address,
		grpc.WithTransportCredentials(limitWatcher{certificates, noteLimit}),
		grpc.WithNoProxy(),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.DefaultConfig, MinConnectTimeout: connectTimeout}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{
			Time: keepaliveInterval, Timeout: keepaliveInterval}),
		grpc.WithStaticStreamWindowSize(readAheadBytes),
		grpc.WithStaticConnWindowSize(4*readAheadBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32))) // the service limits it
}
