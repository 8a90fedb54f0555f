package main

import (
	"fmt"
	"net"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/mld-agent/mld-agent/client"
)

// agentTarget holds the flags that say how to reach the agent.
type agentTarget struct {
	socket, address           string
	caFile, certFile, keyFile string
	plaintext                 bool
}

// addTo gives cmd the flags. An --interface flag that it has by then is completed from that agent.
func (t *agentTarget) addTo(cmd *cobra.Command) {
	addSocketFlag(cmd, &t.socket)
	flags := cmd.Flags()
	flags.StringVar(&t.address, "address", "", "reach the agent over TCP at this `host:port`, not by its socket")
	flags.StringVar(&t.caFile, "tls-ca", "", "PEM `file` of the CA that signed the agent's certificate (default: the system's)")
	flags.StringVar(&t.certFile, "tls-cert", "", "PEM `file` of this client's certificate")
	flags.StringVar(&t.keyFile, "tls-key", "", "PEM `file` of this client's key")
	flags.BoolVar(&t.plaintext, "insecure-plaintext", false, "use TCP without TLS")
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error { return t.validate(cmd.Flags().Changed) }
	if flags.Lookup("interface") != nil {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc("interface", t.completeInterfaces))
	}
}

func (t *agentTarget) validate(given func(flag string) bool) error {
	hasTLS := t.caFile != "" || t.certFile != "" || t.keyFile != ""
	// An --address "$UNSET" must not clear the groups of the local agent.
	if !given("address") {
		if hasTLS || t.plaintext {
			return usageError("--tls-ca, --tls-cert, --tls-key and --insecure-plaintext need --address")
		}
		return nil
	}
	switch _, _, err := net.SplitHostPort(t.address); {
	case err != nil:
		return usageError("--address is %q, but must be HOST:PORT or [IPV6]:PORT", t.address)
	case given("socket"):
		return usageError("give --socket or --address, not both")
	case t.plaintext && hasTLS:
		return usageError("give --insecure-plaintext or the TLS files, not both")
	case !t.plaintext && (t.certFile == "" || t.keyFile == ""):
		return usageError("--address needs --tls-cert and --tls-key, or else --insecure-plaintext")
	}
	return nil
}

func (t *agentTarget) connect() (*client.Client, error) {
	switch {
	case t.address == "":
		return client.New(t.socket)
	case t.plaintext:
		return client.NewPlaintext(t.address)
	}
	config, err := client.LoadTLS(t.caFile, t.certFile, t.keyFile)
	if err != nil {
		return nil, err
	}
	return client.NewTLS(t.address, config)
}

// call runs f with a client of the agent, and puts f's error into plain words.
func (t *agentTarget) call(f func(*client.Client) error) error {
	agent, err := t.connect()
	if err != nil {
		return err
	}
	defer func() { _ = agent.Close() }()
	err = f(agent)
	if t.address != "" && status.Code(err) == codes.Unavailable {
		return fmt.Errorf("cannot reach the agent at %s (if it refused the connection, its log says why): %w", t.address, plainAgentError(err))
	}
	return plainAgentError(err)
}
