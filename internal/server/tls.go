package server

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"

	"go.uber.org/zap"
)

// MutualTLS returns a configuration that requires a client certificate. Each
// handshake uses what the PEM files then hold, or else the last that was sound.
func MutualTLS(certFile, keyFile, clientCAFile string, log *zap.Logger) (*tls.Config, error) {
	pair := &watchedFiles[tls.Certificate]{what: "the TLS certificate and key", paths: []string{certFile, keyFile}, parse: parsePair}
	authorities := &watchedFiles[*x509.CertPool]{what: "the TLS client CA", paths: []string{clientCAFile}, parse: parseAuthorities}
	_, pairErr := pair.refresh()
	_, authoritiesErr := authorities.refresh()
	if err := errors.Join(pairErr, authoritiesErr); err != nil {
		return nil, err
	}
	return &tls.Config{MinVersion: tls.VersionTLS13, GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		return &tls.Config{
			MinVersion:   tls.VersionTLS13,
			Certificates: []tls.Certificate{pair.current(log)},
			ClientCAs:    authorities.current(log),
			ClientAuth:   tls.RequireAndVerifyClientCert,
			// Check every connection against the CA that is configured now.
			SessionTicketsDisabled: true,
		}, nil
	}}, nil
}

func parsePair(contents [][]byte) (tls.Certificate, error) {
	if _, err := parseCertificates(contents[0]); err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(contents[0], contents[1])
}

func parseAuthorities(contents [][]byte) (*x509.CertPool, error) {
	certificates, err := parseCertificates(contents[0])
	if err != nil {
		return nil, err
	}
	pool := x509.NewCertPool()
	for _, certificate := range certificates {
		pool.AddCert(certificate)
	}
	return pool, nil
}

// parseCertificates requires all of a file's certificates to be sound. The standard
// library skips broken ones, so a half-written bundle would lock clients out.
func parseCertificates(data []byte) (certificates []*x509.Certificate, err error) {
	const kind = "CERTIFICATE"
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		if block.Type != kind {
			continue
		}
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, fmt.Errorf("certificate %d: %w", len(certificates)+1, err)
		}
		certificates = append(certificates, certificate)
	}
	switch begun := bytes.Count(data, []byte("-----BEGIN "+kind+"-----")); {
	case begun == 0:
		return nil, errors.New("it holds no PEM certificate")
	case begun > len(certificates):
		return nil, errors.New("a PEM certificate is cut short or damaged")
	}
	return certificates, nil
}

// watchedFiles is a value that follows some files. It compares their contents,
// which costs less than a handshake and, unlike their times, misses no change.
type watchedFiles[T any] struct {
	what  string
	paths []string
	parse func(contents [][]byte) (T, error)

	mu    sync.Mutex
	seen  string // the contents, or why they could not be read
	value T
}

// current returns the last valid value. It logs each change of the files once,
// whether the new contents are valid or not.
func (w *watchedFiles[T]) current(log *zap.Logger) T {
	w.mu.Lock()
	defer w.mu.Unlock()
	if changed, err := w.refresh(); err != nil {
		log.Error("kept the old TLS files", zap.Error(err))
	} else if changed {
		log.Info("reloaded "+w.what, zap.Strings("files", w.paths))
	}
	return w.value
}

func (w *watchedFiles[T]) refresh() (changed bool, err error) {
	contents := make([][]byte, len(w.paths))
	for i := 0; i < len(contents) && err == nil; i++ {
		contents[i], err = os.ReadFile(w.paths[i])
	}
	seen := fmt.Sprintf("%s %v", contents, err)
	if seen == w.seen {
		return false, nil
	}
	w.seen = seen
	var value T
	if err == nil {
		value, err = w.parse(contents)
	}
	if err != nil {
		return true, fmt.Errorf("load %s from %s: %w", w.what, strings.Join(w.paths, " and "), err)
	}
	w.value = value
	return true, nil
}
