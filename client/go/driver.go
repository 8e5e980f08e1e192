// Package pgkeel is a database/sql driver for PostgreSQL behind pgkeel.
//
//	db, err := sql.Open("pgkeel", "pgkeel://127.0.0.1:50051")
//
// Errors from pgkeel are a [*Failure]. What database/sql has no call for is in [Key], [CopyIn],
// [CopyOut] and [Listen]. The manual is docs/clients.md in pgkeel's repository.
package pgkeel

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"sync"
)

func init() { sql.Register("pgkeel", Driver{}) }

// Driver is registered with database/sql under the name "pgkeel".
type Driver struct{}

// Open returns a connection to the service that the URL names.
func (Driver) Open(url string) (driver.Conn, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	return newConn(config), nil
}

// OpenConnector is [NewConnector].
func (Driver) OpenConnector(url string) (driver.Connector, error) {
	connector, err := NewConnector(url)
	if err != nil {
		return nil, err
	}
	return connector, nil
}

// A Connector makes the connections of a [sql.DB]; give it to [sql.OpenDB].
type Connector struct {
	config  *config
	release func()
}

// NewConnector checks the URL and the files that it names. It does not touch the network.
func NewConnector(url string) (*Connector, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	// Held so that the channel outlasts a moment at which the pool has no connection.
	return &Connector{config, sync.OnceFunc(shareChannel(config.endpoint).release)}, nil
}

// Connect returns a connection, which costs the service nothing until it is used.
func (c *Connector) Connect(context.Context) (driver.Conn, error) { return newConn(c.config), nil }

// Driver returns the [Driver].
func (c *Connector) Driver() driver.Driver { return Driver{} }

// Close lets the gRPC connection go once nothing else uses it. [sql.DB.Close] calls it.
func (c *Connector) Close() error {
	c.release()
	return nil
}

// withConn runs work on the driver's side of a connection.
func withConn(outer *sql.Conn, work func(*conn) error) error {
	return outer.Raw(func(inner any) error {
		ours, ok := inner.(*conn)
		if !ok {
			return fmt.Errorf("pgkeel: the connection is a %T, and not of this driver", inner)
		}
		return work(ours)
	})
}

// withPooledConn is withConn on any connection of the pool.
func withPooledConn(ctx context.Context, db *sql.DB, work func(*conn) error) error {
	outer, err := db.Conn(ctx)
	if err != nil {
		return err
	}
	defer outer.Close()
	return withConn(outer, work)
}
