package pgkeel

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

func TestAURLSetsEveryOption(t *testing.T) {
	got, err := parseURL("pgkeel://shop:a%2Fb@[::1]/?timeout=0.25&read_only=true&pin=1" +
		"&pinning=sticky&wait_for_database=true&server_name=db&settings.app.tenant=7&settings.search_path=")
	want := &config{
		endpoint: endpoint{address: "[::1]:50051", token: "a/b", tls: true, serverName: "db"},
		timeout:  250 * time.Millisecond, readOnly: true, pin: true, waitForDatabase: true,
		pinning:  pb.Pinning_PINNING_STICKY,
		settings: map[string]string{"app.tenant": "7", "search_path": ""},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestAlwaysPinsOnAServiceThatKnowsOnlyPin(t *testing.T) {
	if got, err := parseURL("pgkeel://h?pinning=always&pin=false"); err != nil || !got.pin {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestAPlusInATokenStaysOne(t *testing.T) {
	if got, err := parseURL("pgkeel://h?token=a+b%2Bc=="); err != nil || got.token != "a+b+c==" {
		t.Fatalf("got %+v, %v", got, err)
	}
}

func TestABadURLIsExplainedWithoutItsToken(t *testing.T) {
	empty := filepath.Join(t.TempDir(), "empty")
	if err := os.WriteFile(empty, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for url, words := range map[string]string{
		"postgres://u:secret@h":               "must start with pgkeel://",
		"pgkeel://secret@h":                   "no password",
		"pgkeel://u:secret@":                  "no host",
		"pgkeel://u:secret/x@h":               "percent-encode",
		"pgkeel://u:secret%zz@h":              "percent-encode",
		"pgkeel://h?token=a#secret":           "percent-encode",
		"pgkeel://h?token=secret%":            "percent-encoded",
		"pgkeel://u:secret@h:70000":           "port",
		"pgkeel://u:secret@h/shop":            "DATABASE_URL",
		"pgkeel://u:secret@h?sslmode=disable": `"sslmode" is unknown`,
		"pgkeel://h?token=a&secret":           "is unknown",
		"pgkeel://h?settings.=secret":         "is unknown",
		"pgkeel://h?settings.a=%ff":           "not UTF-8",
		"pgkeel://u:secret@h?token=secret":    "twice",
		"pgkeel://h?token=":                   "no value: token",
		"pgkeel://h?token=secret%0Ax":         "printable",
		"pgkeel://h?tls=secret":               "true or false",
		"pgkeel://h?timeout=secret":           "positive time",
		"pgkeel://h?pinning=secret":           "when_needed, sticky or always",
		"pgkeel://h?timeout=0":                "positive time",
		"pgkeel://h?token_file=secret":        "token_file: no such file",
		"pgkeel://h?token_file=" + empty:      "empty",
		"pgkeel://h?ca_file=" + empty:         "no PEM",
		"pgkeel://u:secret@h?token_file=f":    "both",
		"pgkeel://h?key_file=k":               "go together",
		"pgkeel://h?tls=false&ca_file=c":      "tls is false",
	} {
		_, err := NewConnector(url)
		if text := fmt.Sprint(err); !strings.Contains(text, words) || strings.Contains(text, "secret") {
			t.Errorf("%s: got %q, want %q", url, text, words)
		}
	}
}

func TestAPrintedConnectorShowsNoToken(t *testing.T) {
	connector, err := NewConnector("pgkeel://h?token=secret")
	if err != nil {
		t.Fatal(err)
	}
	defer connector.Close()
	if text := fmt.Sprintf("%v %+v %#v", connector, connector, connector); strings.Contains(text, "secret") {
		t.Fatal(text)
	}
}
