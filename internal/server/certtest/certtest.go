// Package certtest makes certificates for tests.
package certtest

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Identity is a certificate and its key, in PEM files of their own.
type Identity struct {
	CertFile, KeyFile string

	tb          testing.TB
	certificate *x509.Certificate
	key         ed25519.PrivateKey
}

// NewCA returns a self-signed authority.
func NewCA(tb testing.TB) *Identity {
	tb.Helper()
	return issue(tb, nil, &x509.Certificate{IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}, time.Hour)
}

// Server issues a certificate for the loopback addresses.
func (ca *Identity) Server() *Identity {
	return issue(ca.tb, ca, &x509.Certificate{
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1), net.IPv6loopback}, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
	}, time.Hour)
}

// Client issues a client certificate. A negative lifetime makes one that has expired.
func (ca *Identity) Client(lifetime time.Duration) *Identity {
	return issue(ca.tb, ca, &x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}, lifetime)
}

func issue(tb testing.TB, ca *Identity, template *x509.Certificate, lifetime time.Duration) *Identity {
	tb.Helper()
	check := func(err error) {
		if err != nil {
			tb.Fatal(err)
		}
	}
	public, key, err := ed25519.GenerateKey(nil)
	check(err)
	template.Subject = pkix.Name{CommonName: rand.Text()}
	template.NotBefore, template.NotAfter = time.Now().Add(-24*time.Hour), time.Now().Add(lifetime)
	if ca == nil {
		ca = &Identity{certificate: template, key: key}
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, ca.certificate, public, ca.key)
	check(err)
	certificate, err := x509.ParseCertificate(certDER)
	check(err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(err)

	write := func(kind string, der []byte) string {
		path := filepath.Join(tb.TempDir(), "file.pem")
		check(os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600))
		return path
	}
	return &Identity{write("CERTIFICATE", certDER), write("PRIVATE KEY", keyDER), tb, certificate, key}
}
