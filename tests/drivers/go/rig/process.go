// Package rig starts what the driver's tests run against: PostgreSQL, pgkeel-server and a proxy
// that makes faults. All of it listens on free loopback ports, and ends with the tests.
package rig

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Patience bounds every wait. It is far longer than anything takes on a busy machine.
const Patience = 2 * time.Minute

// Until waits for a condition, and reports whether it came.
func Until(condition func() bool) bool {
	for deadline := time.Now().Add(Patience); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// command leaves out of the environment what would point a program at some other database.
func command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = "/"
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		return strings.HasPrefix(variable, "PG") || strings.HasPrefix(variable, "POOL_") ||
			strings.HasPrefix(variable, "DATABASE_URL") || strings.HasPrefix(variable, "OTEL_")
	})
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGQUIT}
	return cmd
}

// run waits for a command, and puts its output in the error.
func run(cmd *exec.Cmd) error {
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd.Path, err, output)
	}
	return nil
}

// A daemon is a child process, and what it has written.
type daemon struct {
	cmd    *exec.Cmd
	exited chan struct{}
	mutex  sync.Mutex
	output bytes.Buffer
}

// startDaemon returns once the process has written the words.
func startDaemon(cmd *exec.Cmd, words string) (*daemon, error) {
	d := &daemon{cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr = d, d
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = cmd.Wait()
		close(d.exited)
	}()
	ready := func() bool { return strings.Contains(d.Log(), words) }
	if Until(func() bool { return ready() || d.Exited() }); !ready() {
		d.stop(syscall.SIGKILL)
		return nil, fmt.Errorf("%s did not start:\n%s", cmd.Path, d.Log())
	}
	return d, nil
}

func (d *daemon) Write(text []byte) (int, error) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	return d.output.Write(text)
}

// Log returns all that the process has written.
func (d *daemon) Log() string {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	return d.output.String()
}

// Exited does not wait.
func (d *daemon) Exited() bool {
	select {
	case <-d.exited:
		return true
	default:
		return false
	}
}

// Signal does nothing to a process that has exited.
func (d *daemon) Signal(signal syscall.Signal) { _ = d.cmd.Process.Signal(signal) }

func (d *daemon) stop(signal syscall.Signal) {
	if d.Signal(signal); !Until(d.Exited) {
		d.Signal(syscall.SIGKILL)
	}
}
