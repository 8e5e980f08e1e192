package pgkeel

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"strings"

	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
)

// An endpoint is a service and the credentials to show it. Equal endpoints share a channel.
type endpoint struct {
	address                               string
	token, tokenFile                      string
	tls                                   bool
	caFile, certFile, keyFile, serverName string
}

// check finds at once what would fail every call.
func (e endpoint) check() error {
	if e.token != "" && e.tokenFile != "" {
		return errors.New("it has both a token and a token_file")
	}
	if (e.certFile == "") != (e.keyFile == "") {
		return errors.New("cert_file and key_file go together")
	}
	if _, err := e.readToken(); err != nil {
		return err
	}
	_, err := e.readCertificates()
	return err
}

// readToken returns the token as it is now, or "" if there is to be none.
func (e endpoint) readToken() (string, error) {
	token := e.token
	if e.tokenFile != "" {
		content, err := readOptionFile("token_file", e.tokenFile)
		if err != nil {
			return "", err
		}
		if token = strings.TrimSpace(string(content)); token == "" {
			return "", errors.New("the token_file is empty")
		}
	}
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", errors.New("the token must be printable ASCII without spaces")
	}
	return token, nil
}

func (e endpoint) readCertificates() (credentials.TransportCredentials, error) {
	if !e.tls {
		return insecure.NewCredentials(), nil
	}
	settings := &tls.Config{ServerName: e.serverName}
	if e.caFile != "" {
		authorities, err := readOptionFile("ca_file", e.caFile)
		if err != nil {
			return nil, err
		}
		settings.RootCAs = x509.NewCertPool()
		if !settings.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, errors.New("the ca_file holds no PEM certificate")
		}
	}
	if e.certFile != "" {
		identity, err := tls.LoadX509KeyPair(e.certFile, e.keyFile)
		if err != nil {
			return nil, fmt.Errorf("cannot use the cert_file and key_file: %w", err)
		}
		settings.Certificates = []tls.Certificate{identity}
	}
	return credentials.NewTLS(settings), nil
}

// readOptionFile leaves the path out of its error, in case a token was put in its place.
func readOptionFile(option, path string) ([]byte, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return nil, fmt.Errorf("cannot read the %s: %w", option, errors.Unwrap(err))
	}
	return content, nil
}
