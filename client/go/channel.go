package pgkeel

import (
	"math"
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
	link        *link // where new streams go; nil until one is needed
	multiplexer *multiplexer
}

// A link is one gRPC connection. It is closed when it is retired and its last stream has ended, so
// that a transaction can finish on a replica that new calls have left.
type link struct {
	*grpc.ClientConn
	users int // its streams, and the channel until it is retired; under the channel's lock
}

// shareChannel returns the endpoint's channel, which the caller must release.
func shareChannel(to endpoint) *channel {
	channels.Lock()
	defer channels.Unlock()
	shared := channels.open[to]
	if shared == nil {
		shared = &channel{endpoint: to}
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
	c.retireLocked(c.link)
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

// borrowLink returns the link for a new stream, which the caller must give to returnLink.
func (c *channel) borrowLink() (*link, error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	// Left to gRPC's backoff, a failed link would also fail the first calls after an outage.
	if c.link != nil && c.link.GetState() == connectivity.TransientFailure {
		c.retireLocked(c.link)
	}
	if c.link == nil {
		connection, err := dial(c.endpoint)
		if err != nil {
			return nil, err
		}
		c.link = &link{connection, 1}
	}
	c.link.users++
	return c.link, nil
}

func (c *channel) returnLink(l *link) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	l.dropUser()
}

// retire makes the next stream connect anew, which may lead it to another replica.
func (c *channel) retire(l *link) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	c.retireLocked(l)
}

func (c *channel) retireLocked(l *link) {
	if l != nil && l == c.link {
		c.link = nil
		l.dropUser()
	}
}

func (l *link) dropUser() {
	if l.users--; l.users == 0 {
		go l.Close() // which may wait for the network, and the channel is locked
	}
}

func dial(to endpoint) (*grpc.ClientConn, error) {
	certificates, err := to.readCertificates()
	if err != nil {
		return nil, err
	}
	// With passthrough the name is looked up at every connect, and no retry policy from DNS can
	// send a write twice.
	return grpc.NewClient("passthrough:///"+to.address,
		grpc.WithTransportCredentials(certificates),
		grpc.WithNoProxy(),
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff: backoff.DefaultConfig, MinConnectTimeout: connectTimeout}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{
			Time: keepaliveInterval, Timeout: keepaliveInterval}),
		grpc.WithStaticStreamWindowSize(readAheadBytes),
		grpc.WithStaticConnWindowSize(4*readAheadBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32))) // the service limits it
}
