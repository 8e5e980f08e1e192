package pgkeel

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	pb "pgkeel.dev/pgkeel/pgkeelv1"
)

const (
	defaultPort = "50051"
	optionNames = "token, token_file, tls, ca_file, cert_file, key_file, server_name, timeout, " +
		"read_only, wait_for_database, pinning, pin and settings.NAME"
)

// A piece of a badly escaped token can turn up as an option, so only a plain word is quoted.
var quotableOption = regexp.MustCompile(`^[a-zA-Z_.-]{1,24}$`)

var pinnings = map[string]pb.Pinning{
	"when_needed": pb.Pinning_PINNING_WHEN_NEEDED,
	"sticky":      pb.Pinning_PINNING_STICKY,
	"always":      pb.Pinning_PINNING_ALWAYS,
}

// config is what a URL says.
type config struct {
	endpoint
	timeout         time.Duration // 0 is none
	readOnly        bool
	waitForDatabase bool
	failFast        bool // wait_for_database is false, and not merely left to the service
	pinning         pb.Pinning
	pin             bool
	settings        map[string]string
}

// callOptions returns the options of a call or session, without a timeout.
func (c *config) callOptions() *pb.CallOptions {
	return &pb.CallOptions{
		ReadOnly:        c.readOnly,
		Settings:        c.settings,
		PackedRows:      true,
		WaitForDatabase: c.waitForDatabase,
		FailFast:        c.failFast,
	}
}

// parseURL never quotes the URL or a value in an error, since either may hold a token.
func parseURL(text string) (*config, error) {
	c, err := readURL(text)
	if err == nil {
		err = c.endpoint.check()
	}
	if err != nil {
		return nil, fmt.Errorf("pgkeel: bad URL: %w", err)
	}
	return c, nil
}

func readURL(text string) (*config, error) {
	parts, err := url.Parse(text)
	switch {
	case err != nil || strings.Contains(text, "#"):
		return nil, errors.New("write pgkeel://host:port?option=value, and percent-encode " +
			"special characters in a token or value")
	case parts.Scheme != "pgkeel":
		return nil, errors.New("it must start with pgkeel://")
	case parts.Hostname() == "":
		return nil, errors.New("it names no host")
	case parts.Path != "" && parts.Path != "/":
		return nil, errors.New("it has a path, but the service's DATABASE_URL chooses the database")
	}
	port := cmp.Or(parts.Port(), defaultPort)
	if number, err := strconv.ParseUint(port, 10, 16); err != nil || number == 0 {
		return nil, errors.New("the port must be from 1 to 65535")
	}
	options, err := url.ParseQuery(parts.RawQuery)
	for i, token := range options["token"] {
		options["token"][i] = strings.ReplaceAll(token, " ", "+") // as in base64; no token has a space
	}
	if err != nil {
		return nil, errors.New("an option has a ; or a % that is not percent-encoded")
	}
	if password, given := parts.User.Password(); password != "" {
		options.Add("token", password)
	} else if !given && parts.User.Username() != "" {
		return nil, errors.New("it has a user but no password; write pgkeel://:TOKEN@host")
	}

	c := &config{settings: map[string]string{}}
	c.address = net.JoinHostPort(parts.Hostname(), port)
	for name, values := range options {
		err := c.set(name, values[0])
		if err == nil && len(values) > 1 {
			err = errors.New("is given twice")
		}
		if err != nil && quotableOption.MatchString(name) && values[0] != "" {
			return nil, fmt.Errorf("the option %q %w", name, err)
		} else if err != nil {
			return nil, fmt.Errorf("an option %w", err)
		}
	}
	c.failFast = options.Has("wait_for_database") && !c.waitForDatabase
	c.pin = c.pin || c.pinning == pb.Pinning_PINNING_ALWAYS // an older service knows only pin
	if c.caFile != "" || c.certFile != "" || c.serverName != "" {
		if options.Has("tls") && !c.tls {
			return nil, errors.New("tls is false, but ca_file, cert_file and server_name need it")
		}
		c.tls = true
	}
	return c, nil
}

// set returns the rest of a sentence about the option.
func (c *config) set(name, value string) (err error) {
	texts := map[string]*string{"token": &c.token, "token_file": &c.tokenFile, "ca_file": &c.caFile,
		"cert_file": &c.certFile, "key_file": &c.keyFile, "server_name": &c.serverName}
	switches := map[string]*bool{"tls": &c.tls, "read_only": &c.readOnly,
		"wait_for_database": &c.waitForDatabase, "pin": &c.pin}
	setting, isSetting := strings.CutPrefix(name, "settings.")
	switch {
	case isSetting && setting != "":
		if !utf8.ValidString(setting) || !utf8.ValidString(value) {
			return errors.New("is not UTF-8")
		}
		c.settings[setting] = value
	case texts[name] == nil && switches[name] == nil && name != "timeout" && name != "pinning":
		return errors.New("is unknown; the options are " + optionNames)
	case value == "":
		return errors.New("has no value: " + name)
	case texts[name] != nil:
		*texts[name] = value
	case switches[name] != nil:
		if *switches[name], err = strconv.ParseBool(value); err != nil {
			return errors.New("must be true or false")
		}
	case name == "pinning":
		if c.pinning = pinnings[value]; c.pinning == pb.Pinning_PINNING_UNSPECIFIED {
			return errors.New("must be when_needed, sticky or always")
		}
	default:
		if strings.Trim(value, "0123456789.") == "" {
			value += "s"
		}
		if c.timeout, err = time.ParseDuration(value); err != nil || c.timeout <= 0 {
			return errors.New("must be a positive time, in seconds (2.5) or with a unit (250ms)")
		}
	}
	return nil
}
