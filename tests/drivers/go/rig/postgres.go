package rig

import (
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"

	_ "github.com/jackc/pgx/v5/stdlib"
)

// Postgres is a private cluster.
type Postgres struct {
	Address    string
	production bool
	password   string
	folder     string
	account    *syscall.Credential
	daemons    []*daemon
	admin      *sql.DB
}

// StartPostgres runs the programs in PGKEEL_TEST_POSTGRES_BIN, in the shape that PGKEEL_TEST_SHAPE names.
func StartPostgres() (p *Postgres, err error) {
	if os.Getenv("PGKEEL_TEST_POSTGRES_BIN") == "" {
		return nil, errors.New("set PGKEEL_TEST_POSTGRES_BIN to the folder of initdb, or run scripts/check go")
	}
	p = &Postgres{password: rand.Text()}
	if p.production, err = productionChosen(); err != nil {
		return nil, err
	}
	if p.folder, err = os.MkdirTemp("", "pgkeel-go-"); err != nil {
		return nil, err
	}
	if err := p.start(); err != nil {
		p.Stop()
		return nil, err
	}
	return p, nil
}

func (p *Postgres) start() (err error) {
	data, password := p.path("data"), p.path("password")
	if err := errors.Join(p.handOver(), os.WriteFile(password, []byte(p.password), 0o644)); err != nil {
		return err
	}
	if p.production {
		if err := p.compileGerman(); err != nil {
			return err
		}
	}
	if err := run(p.program("initdb", "--no-sync", "--username=postgres", "--auth=scram-sha-256",
		"--pwfile="+password, data)); err != nil {
		return err
	}
	if p.Address, err = p.serve(data); err != nil {
		return err
	}
	if p.admin, err = sql.Open("pgx", p.url("postgres", p.Address, "postgres")); err != nil {
		return err
	}
	if _, err := p.admin.Exec(fmt.Sprintf("CREATE ROLE app LOGIN PASSWORD '%s'", p.password)); err != nil {
		return err
	}
	if p.production {
		return p.shapeCluster()
	}
	_, err = p.admin.Exec("ALTER ROLE app SUPERUSER")
	return err
}

// serve starts a server on the data, and returns its address.
func (p *Postgres) serve(data string) (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	address := listener.Addr().String()
	listener.Close()
	host, port, _ := net.SplitHostPort(address)
	server, err := startDaemon(p.program("postgres", "-F", "-D", data, "-k", "", "-h", host, "-p", port, "-N", "300"),
		"ready to accept")
	if err == nil {
		p.daemons = append(p.daemons, server)
	}
	return address, err
}

// CreateDatabase makes an empty one that belongs to the login.
func (p *Postgres) CreateDatabase(name string) error {
	if _, err := p.admin.Exec("CREATE DATABASE " + name + " OWNER app"); err != nil || !p.production {
		return err
	}
	return p.furnish(name)
}

func (p *Postgres) path(name string) string { return filepath.Join(p.folder, name) }

// handOver gives the folder to another account if this is root, which PostgreSQL refuses.
func (p *Postgres) handOver() error {
	if os.Geteuid() != 0 {
		return nil
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return err
	}
	uid, _ := strconv.Atoi(nobody.Uid)
	gid, _ := strconv.Atoi(nobody.Gid)
	p.account = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	return os.Chown(p.folder, uid, gid)
}

func (p *Postgres) program(name string, args ...string) *exec.Cmd {
	cmd := command(filepath.Join(os.Getenv("PGKEEL_TEST_POSTGRES_BIN"), name), args...)
	cmd.Env = append(cmd.Env, "LC_ALL=C.UTF-8", "TZ=UTC")
	if p.production {
		cmd.Env = append(cmd.Env, "LOCPATH="+p.folder+":/usr/lib/locale") // the latter has C.UTF-8
	}
	cmd.SysProcAttr.Credential = p.account
	return cmd
}

// URL leads to a database by way of the address, which is the cluster's or a proxy's.
func (p *Postgres) URL(address, database string) string { return p.url("app", address, database) }

// DirectURL has PostgreSQL write values as it does for pgkeel, whatever the database's settings.
func (p *Postgres) DirectURL(database string) string {
	return p.URL(p.Address, database) +
		"&DateStyle=ISO&TimeZone=UTC&IntervalStyle=postgres&extra_float_digits=1&bytea_output=hex"
}

func (p *Postgres) url(login, address, database string) string {
	return fmt.Sprintf("postgresql://%s:%s@%s/%s?sslmode=disable", login, p.password, address, database)
}

// Stop also removes the cluster.
func (p *Postgres) Stop() {
	for _, server := range p.daemons {
		server.stop(syscall.SIGQUIT)
	}
	os.RemoveAll(p.folder)
}
