package client

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
)

// Pings find a path that died silently, which a Join stream would never notice.
var tcpKeepalive = keepalive.ClientParameters{Time: 30 * time.Second, Timeout: 10 * time.Second}

// NewTLS returns a client of the agent at a TCP address, as in "router:7447".
// The agent requires a client certificate in config. It connects on first use.
func NewTLS(address string, config *tls.Config, options ...Option) (*Client, error) {
	if config == nil {
		return nil, errors.New("the TLS configuration is nil, but the agent requires a client certificate")
	}
	return connectTCP(address, credentials.NewTLS(config), options)
}

// NewPlaintext is NewTLS for an agent that runs with --insecure-plaintext.
func NewPlaintext(address string, options ...Option) (*Client, error) {
	return connectTCP(address, insecure.NewCredentials(), options)
}

func connectTCP(address string, security credentials.TransportCredentials, options []Option) (*Client, error) {
	if _, _, err := net.SplitHostPort(address); err != nil {
		return nil, fmt.Errorf("%w: write HOST:PORT or [IPV6]:PORT", err)
	}
	return connect(address, options, grpc.WithTransportCredentials(security), grpc.WithKeepaliveParams(tcpKeepalive), grpc.WithNoProxy())
}

// LoadTLS returns a configuration for NewTLS from PEM files: the authorities
// that vouch for the agent, and the client's certificate and key. An empty
// caFile stands for the system's authorities. The certificate and key are read
// again for each connection, so a subscriber outlasts their renewal.
func LoadTLS(caFile, certFile, keyFile string) (*tls.Config, error) {
	loadPair := func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		pair, err := tls.LoadX509KeyPair(certFile, keyFile)
		if err != nil {
			return nil, fmt.Errorf("load the certificate %s and the key %s: %w", certFile, keyFile, err)
		}
		return &pair, nil
	}
	if _, err := loadPair(nil); err != nil {
		return nil, err
	}
	config := &tls.Config{MinVersion: tls.VersionTLS13, GetClientCertificate: loadPair}
	if caFile == "" {
		return config, nil
	}
	authorities, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("load the CA: %w", err)
	}
	if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(authorities) {
		return nil, fmt.Errorf("load the CA: %s holds no PEM certificate", caFile)
	}
	return config, nil
}
