package rig

import (
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"testing"
)

// StartGateway runs an HTTP/2 proxy that takes so many streams on each connection, until the test
// ends. It returns the proxy's address.
func StartGateway(t testing.TB, target string, maxStreams int) string {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	var protocols http.Protocols
	protocols.SetUnencryptedHTTP2(true)
	transport := &http.Transport{Protocols: &protocols}
	relay := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: target})
	relay.Transport, relay.FlushInterval, relay.ErrorLog = transport, -1, log.New(io.Discard, "", 0)
	server := &http.Server{Handler: relay, Protocols: &protocols,
		HTTP2: &http.HTTP2Config{MaxConcurrentStreams: maxStreams}}
	go server.Serve(listener)
	t.Cleanup(func() {
		server.Close()
		transport.CloseIdleConnections()
	})
	return listener.Addr().String()
}
