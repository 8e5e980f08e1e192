package rig

import (
	"bufio"
	"cmp"
	"encoding/json"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// Checkout is the top of the repository, from the folder in which the tests run.
const Checkout = "../../.."

// Server is a pgkeel-server.
type Server struct {
	*daemon
	Address string
	metrics string
}

// StartServer runs PGKEEL_TEST_SERVER, or else the checkout's build, until the test ends. Each
// setting is NAME=value.
func StartServer(t testing.TB, settings ...string) *Server {
	t.Helper()
	program, err := filepath.Abs(cmp.Or(os.Getenv("PGKEEL_TEST_SERVER"), Checkout+"/build/bin/pgkeel-server"))
	if err != nil {
		t.Fatal(err)
	}
	cmd := command(program)
	cmd.SysProcAttr.Pdeathsig = syscall.SIGKILL
	cmd.Env = append(append(cmd.Env, "PGKEEL_LISTEN=127.0.0.1:0", "PGKEEL_METRICS_LISTEN=127.0.0.1:0"), settings...)
	process, err := startDaemon(cmd, `"ready"`)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		process.stop(syscall.SIGKILL)
		if t.Failed() {
			log := process.Log()
			t.Logf("The end of pgkeel-server's log:\n%s", log[max(0, len(log)-2000):])
		}
	})
	for line := range strings.Lines(process.Log()) {
		var entry struct {
			Event, Address string
			Metrics        string `json:"metrics_address"`
		}
		if json.Unmarshal([]byte(line), &entry) == nil && entry.Event == "listening" {
			return &Server{process, entry.Address, entry.Metrics}
		}
	}
	t.Fatal("pgkeel-server did not log its address")
	return nil
}

// Metric returns the sum of a metric's series that have the label, which is written as name="value".
func (s *Server) Metric(t testing.TB, name, label string) (sum int) {
	t.Helper()
	response, err := http.Get("http://" + s.metrics + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	for lines := bufio.NewScanner(response.Body); lines.Scan(); {
		series, value, _ := strings.Cut(lines.Text(), " ")
		if found, labels, _ := strings.Cut(series, "{"); found == name && strings.Contains(labels, label) {
			number, _ := strconv.ParseFloat(value, 64)
			sum += int(number)
		}
	}
	return sum
}

// Stop returns once the server has exited.
func (s *Server) Stop(signal syscall.Signal) { s.stop(signal) }
