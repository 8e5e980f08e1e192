package pgkeel

import (
	"context"
	"encoding/binary"
	"math"
	"net"

	"google.golang.org/grpc/credentials"
)

// The parts of HTTP/2 (RFC 9113) that carry the limit on streams.
const (
	frameHeaderBytes     = 9
	settingBytes         = 6
	settingsFrame        = 4
	maxConcurrentStreams = 3
)

// A limitWatcher learns how many streams the peer takes at once, which gRPC does not tell. It stands
// in for the credentials because only they see what is read once it has been decrypted.
type limitWatcher struct {
	credentials.TransportCredentials
	note func(limit uint32)
}

func (w limitWatcher) ClientHandshake(ctx context.Context, authority string, raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	plain, info, err := w.TransportCredentials.ClientHandshake(ctx, authority, raw)
	if err != nil {
		return nil, nil, err
	}
	return &watchedConn{Conn: plain, note: w.note, limit: math.MaxUint32}, info, nil
}

func (w limitWatcher) Clone() credentials.TransportCredentials {
	return limitWatcher{w.TransportCredentials.Clone(), w.note}
}

// A watchedConn follows the frames that gRPC reads from it, and looks only into those of settings.
type watchedConn struct {
	net.Conn
	note  func(limit uint32)
	limit uint32

	left       int    // of the frame's payload; 0 in a header
	inSettings bool   // the frame is one of settings
	part       []byte // what has come of a header or a setting
}

func (c *watchedConn) Read(buffer []byte) (int, error) {
	size, err := c.Conn.Read(buffer)
	for data := buffer[:size]; len(data) > 0; {
		data = data[c.follow(data):]
	}
	return size, err
}

// follow returns how many of the bytes it has taken.
func (c *watchedConn) follow(data []byte) (taken int) {
	switch {
	case c.left == 0:
		taken = min(len(data), frameHeaderBytes-len(c.part))
		if c.part = append(c.part, data[:taken]...); len(c.part) < frameHeaderBytes {
			return taken
		}
		c.left, c.inSettings = int(binary.BigEndian.Uint32(c.part)>>8), c.part[3] == settingsFrame
		c.part = c.part[:0]
	case c.inSettings:
		taken = min(len(data), c.left, settingBytes-len(c.part))
		c.left -= taken
		if c.part = append(c.part, data[:taken]...); len(c.part) == settingBytes {
			if binary.BigEndian.Uint16(c.part) == maxConcurrentStreams {
				c.limit = binary.BigEndian.Uint32(c.part[2:])
			}
			c.part = c.part[:0]
		}
	default:
		taken = min(len(data), c.left)
		c.left -= taken
	}
	if c.inSettings && c.left == 0 {
		c.part = c.part[:0] // a malformed frame may end within a setting
		c.note(c.limit)
	}
	return taken
}
