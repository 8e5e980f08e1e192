package rig

import (
	"testing"
)

// MakeCertificates returns a folder with NAME.crt and NAME.key for an authority, "ca", and for two
// that it has signed: "server", whose only name is pgkeel.test, and "caller".
func MakeCertificates(t testing.TB) string {
	t.Helper()
	folder := t.TempDir()
	for _, name := range []string{"ca", "server", "caller"} {
		cmd := command("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256",
			"-noenc", "-keyout", name+".key", "-out", name+".crt", "-subj", "/CN="+name, "-days", "2")
		if name != "ca" {
			cmd.Args = append(cmd.Args, "-CA", "ca.crt", "-CAkey", "ca.key",
				"-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=DNS:pgkeel.test")
		}
		cmd.Dir = folder
		if err := run(cmd); err != nil {
			t.Fatal(err)
		}
	}
	return folder
}
