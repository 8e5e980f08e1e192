package rig

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"syscall"
)

// Postgres is a private cluster.
type Postgres struct {
	Address  string
	password string
	folder   string
	account  *syscall.Credential
	daemon   *daemon
}

// StartPostgres runs the programs in PGKEEL_TEST_POSTGRES_BIN.
func StartPostgres() (p *Postgres, err error) {
	if os.Getenv("PGKEEL_TEST_POSTGRES_BIN") == "" {
		return nil, errors.New("set PGKEEL_TEST_POSTGRES_BIN to the folder of initdb, or run scripts/check go")
	}
	p = &Postgres{password: rand.Text()}
	if p.folder, err = os.MkdirTemp("", "pgkeel-go-"); err != nil {
		return nil, err
	}
	if err := p.start(); err != nil {
		return nil, errors.Join(err, os.RemoveAll(p.folder))
	}
	return p, nil
}

func (p *Postgres) start() error {
	data, password := filepath.Join(p.folder, "data"), filepath.Join(p.folder, "password")
	if err := errors.Join(p.handOver(), os.WriteFile(password, []byte(p.password), 0o644)); err != nil {
		return err
	}
	initdb := p.program("initdb", "--no-sync", "--username=app", "--auth=scram-sha-256",
		"--pwfile="+password, data)
	if output, err := initdb.CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, output)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	p.Address = listener.Addr().String()
	listener.Close()
	host, port, _ := net.SplitHostPort(p.Address)
	p.daemon, err = startDaemon(
		p.program("postgres", "-F", "-D", data, "-k", "", "-h", host, "-p", port, "-N", "300"),
		"ready to accept connections")
	return err
}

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
	cmd.SysProcAttr.Credential = p.account
	return cmd
}

// URL leads to a database by way of the address, which is the cluster's or a proxy's.
func (p *Postgres) URL(address, database string) string {
	return fmt.Sprintf("postgresql://app:%s@%s/%s?sslmode=disable", p.password, address, database)
}

// Stop also removes the cluster.
func (p *Postgres) Stop() {
	p.daemon.stop(syscall.SIGQUIT)
	os.RemoveAll(p.folder)
}
