package rig

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
)

// Proxy relays TCP connections. It stands in for a load balancer, and for a network that fails.
type Proxy struct {
	Address string
	muted   atomic.Bool

	mutex    sync.Mutex
	target   string
	open     map[net.Conn]bool
	accepted int
}

// StartProxy relays to the target until the test ends.
func StartProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{Address: listener.Addr().String(), target: target, open: map[net.Conn]bool{}}
	t.Cleanup(func() {
		listener.Close()
		p.Cut()
	})
	go func() {
		for caller, err := listener.Accept(); err == nil; caller, err = listener.Accept() {
			go p.relay(caller)
		}
	}()
	return p
}

func (p *Proxy) relay(caller net.Conn) {
	p.mutex.Lock()
	target := p.target
	p.open[caller] = true
	p.accepted++
	p.mutex.Unlock()
	defer func() {
		caller.Close()
		p.mutex.Lock()
		defer p.mutex.Unlock()
		delete(p.open, caller)
	}()
	if target == "" {
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	// The caller's socket stays open until the caller closes it. A reset could overtake the last answer.
	go func() {
		_, _ = io.Copy(answers{caller, &p.muted}, server)
		_ = caller.(*net.TCPConn).CloseWrite()
	}()
	defer server.Close()
	_, _ = io.Copy(server, caller)
	_, _ = io.Copy(io.Discard, caller)
}

type answers struct {
	caller io.Writer
	muted  *atomic.Bool
}

func (a answers) Write(data []byte) (int, error) {
	if a.muted.Load() {
		return len(data), nil
	}
	return a.caller.Write(data)
}

// Lead sends new connections to another target. With none, they are closed at once.
func (p *Proxy) Lead(target string) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	p.target = target
}

// Mute drops what the target says, until the next Cut. Requests still reach it.
func (p *Proxy) Mute() { p.muted.Store(true) }

// Cut closes the connections that are open.
func (p *Proxy) Cut() {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	for caller := range p.open {
		caller.Close()
	}
	p.muted.Store(false)
}

// Connections returns how many are open, and how many there have been.
func (p *Proxy) Connections() (open, ever int) {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	return len(p.open), p.accepted
}
