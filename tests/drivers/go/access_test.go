package drivers

import (
	"crypto/rand"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"pgkeel.dev/pgkeel"
	"pgkeel.dev/tests/drivers/rig"
)

// writeFile replaces the file in one step.
func writeFile(t *testing.T, path, content string) string {
	t.Helper()
	check(t, os.WriteFile(path+".new", []byte(content), 0o600))
	check(t, os.Rename(path+".new", path))
	return path
}

func TestATokenIsTakenFromTheURLOrAFile(t *testing.T) {
	folder, token, wrong := t.TempDir(), rand.Text(), rand.Text()
	s := newSite(t, "PGKEEL_TOKENS_FILE="+writeFile(t, filepath.Join(folder, "tokens"), "shop:"+token))
	check(t, s.open("token="+token).Ping())
	check(t, begin(t, openAt(t, "anyone:"+token+"@"+s.server.Address, "")).Commit())
	check(t, s.open("token_file="+writeFile(t, filepath.Join(folder, "token"), token+"\n")).Ping())

	for _, options := range []string{"", "token=" + wrong} {
		db := s.open(options)
		_, beginning := db.Begin()
		_, listening := pgkeel.Listen(t.Context(), db, "jobs")
		for _, err := range []error{db.Ping(), beginning, listening, try(db, "SELECT 1", &pgkeel.Key{Name: "a"})} {
			failure := failed(t, err, "unauthenticated", pgkeel.NotExecuted)
			equal(t, strings.Contains(fmt.Sprintf("%v %v", err, failure.Failure), wrong), false)
		}
	}
}

func TestARotatedTokenFileNeedsNoRestart(t *testing.T) {
	folder, old, fresh := t.TempDir(), rand.Text(), rand.Text()
	tokens := writeFile(t, filepath.Join(folder, "tokens"), "shop:"+old+"\nshop:"+fresh)
	s := newSite(t, "PGKEEL_TOKENS_FILE="+tokens, "PGKEEL_RELOAD_INTERVAL=100ms")
	mine := writeFile(t, filepath.Join(folder, "token"), old)
	conn := connOf(t, s.open("token_file="+mine))
	check(t, conn.PingContext(t.Context()))
	check(t, begin(t, conn).Commit())
	listener, err := pgkeel.Listen(t.Context(), s.open("token="+old), "jobs")
	check(t, err)
	defer listener.Close()

	writeFile(t, mine, fresh)
	writeFile(t, tokens, "shop:"+fresh)
	_, err = listener.Next(t.Context()) // which has no successor for its token
	failed(t, err, "unauthenticated", pgkeel.NotExecuted)
	check(t, conn.PingContext(t.Context()))
	check(t, begin(t, conn).Commit())
}

func TestTLSChecksTheServerAndMutualTLSTheCaller(t *testing.T) {
	ours, foreign := rig.MakeCertificates(t), rig.MakeCertificates(t)
	tls := []string{"PGKEEL_TLS_CERT_FILE=" + ours + "/server.crt", "PGKEEL_TLS_KEY_FILE=" + ours + "/server.key"}
	s := newSite(t, tls...)
	trust := "server_name=pgkeel.test&ca_file=" + ours + "/ca.crt"
	check(t, s.open("tls=true&"+trust).Ping())
	for options, words := range map[string]string{
		"":                                 "TLS",
		"tls=true&server_name=pgkeel.test": "unknown authority",
		"ca_file=" + ours + "/ca.crt":      "127.0.0.1",
		"server_name=pgkeel.test&ca_file=" + foreign + "/ca.crt": "unknown authority",
	} {
		err := s.open(options).Ping()
		failed(t, err, "connection_failed", pgkeel.NotExecuted)
		mentions(t, err, words)
	}

	s.server = s.serve(cluster.Address, append(tls, "PGKEEL_TLS_CLIENT_CA_FILE="+ours+"/ca.crt")...)
	identity := func(folder string) string {
		return trust + "&cert_file=" + folder + "/caller.crt&key_file=" + folder + "/caller.key"
	}
	db := s.open(identity(ours))
	equal(t, one[int](t, db, "SELECT 1")+one[int](t, begin(t, db), "SELECT 1"), 2)
	failed(t, s.open(trust).Ping(), "unauthenticated", pgkeel.NotExecuted)
	failed(t, s.open(identity(foreign)).Ping(), "connection_failed", pgkeel.NotExecuted)
}
