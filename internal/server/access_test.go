package server_test

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/zap"
	"go.uber.org/zap/zaptest/observer"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/server"
	"github.com/mld-agent/mld-agent/internal/server/certtest"
)

const subscribers = 4

// site is a server on a Unix socket and on loopback TCP.
type site struct {
	*testing.T
	address string
	local   *client.Client
}

func newSite(t *testing.T, adjust func(tcp *server.Endpoint)) *site {
	r := enginetest.New(func(c *config.Config) { c.API.MaxSubscribers = subscribers })
	r.SetLink(enginetest.Link(1, "lan0"))
	r.Fill(1, 20_000) // more than a stalled reader's window holds
	path := filepath.Join(t.TempDir(), "s")
	socket, err := server.ListenUnix(t.Context(), path, "")
	check(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	unix := server.Endpoint{Name: "unix", Listener: socket, Writable: true, Limits: server.UnixLimits(subscribers)}
	tcp := server.Endpoint{Name: "tcp", Listener: listener, PingPeers: true, Limits: server.TCPLimits(subscribers)}
	adjust(&tcp)
	done := make(chan error)
	go func() { done <- server.New(optionsOf(r)).Serve(t.Context(), zap.NewNop(), unix, tcp) }()
	t.Cleanup(func() { check(t, <-done) })
	s := &site{T: t, address: listener.Addr().String()}
	s.local = s.keep(client.New(path))
	return s
}

func (s *site) keep(c *client.Client, err error) *client.Client {
	check(s, err)
	s.Cleanup(func() { _ = c.Close() })
	return c
}

func (s *site) ask(c *client.Client) error {
	_, err := c.API().GetStatistics(s.Context(), &mldv1.GetStatisticsRequest{})
	return err
}

func (s *site) askAs(ca, who *certtest.Identity) error {
	config, err := client.LoadTLS(ca.CertFile, who.CertFile, who.KeyFile)
	check(s, err)
	c := s.keep(client.NewTLS(s.address, config))
	defer c.Close()
	return s.ask(c)
}

// await reads the TCP endpoint's counters through the Unix socket until they meet the condition.
func (s *site) await(condition func(*mldv1.EndpointStatistics) bool) {
	s.Helper()
	for start := time.Now(); ; time.Sleep(time.Millisecond) {
		statistics, err := s.local.API().GetStatistics(s.Context(), &mldv1.GetStatisticsRequest{})
		check(s, err)
		if tcp := statistics.GetEndpoints()[1]; condition(tcp) {
			return
		} else if time.Since(start) > patience {
			s.Fatalf("the counters stay at %v", tcp)
		}
	}
}

func (s *site) awaitRefused(reason string, count uint64) {
	s.Helper()
	s.await(func(e *mldv1.EndpointStatistics) bool { return e.GetRefused()[reason] >= count })
}

func wantCode(t *testing.T, what string, err error, want codes.Code) {
	t.Helper()
	if status.Code(err) != want {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func TestTCPNeedsAValidClientCertificate(t *testing.T) {
	ca, stranger := certtest.NewCA(t), certtest.NewCA(t)
	own, good := ca.Server(), ca.Client(time.Hour)
	mutual, err := server.MutualTLS(own.CertFile, own.KeyFile, ca.CertFile, zap.NewNop())
	check(t, err)
	s := newSite(t, func(tcp *server.Endpoint) { tcp.TLS = mutual })
	check(t, s.askAs(ca, good))

	askWith := func(adjust func(*tls.Config)) error {
		config, err := client.LoadTLS(ca.CertFile, good.CertFile, good.KeyFile)
		check(t, err)
		adjust(config)
		return s.ask(s.keep(client.NewTLS(s.address, config)))
	}
	refusals := map[string]error{
		"another CA's client":  s.askAs(ca, stranger.Client(time.Hour)),
		"an expired client":    s.askAs(ca, ca.Client(-time.Hour)),
		"a server certificate": s.askAs(ca, own),
		"an untrusted agent":   s.askAs(stranger, good),
		"no certificate":       askWith(func(c *tls.Config) { c.GetClientCertificate = nil }),
		"TLS 1.2":              askWith(func(c *tls.Config) { c.MinVersion, c.MaxVersion = tls.VersionTLS12, tls.VersionTLS12 }),
		"plaintext":            s.ask(s.keep(client.NewPlaintext(s.address))),
	}
	for what, err := range refusals {
		wantCode(t, what, err, codes.Unavailable)
	}
	s.awaitRefused("handshake_failed", uint64(len(refusals)))
}

func TestTLSFilesReload(t *testing.T) {
	oldCA, newCA := certtest.NewCA(t), certtest.NewCA(t)
	own, next := oldCA.Server(), newCA.Server()
	oldClient, newClient := oldCA.Client(time.Hour), newCA.Client(time.Hour)
	clientCA := filepath.Join(t.TempDir(), "ca.pem")
	install := func(from, to string) {
		data, err := os.ReadFile(from)
		check(t, err)
		check(t, os.WriteFile(to, data, 0o600))
	}
	core, logs := observer.New(zap.InfoLevel)
	if _, err := server.MutualTLS(own.CertFile, next.KeyFile, clientCA, zap.New(core)); err == nil ||
		!strings.Contains(err.Error(), "does not match") || !strings.Contains(err.Error(), clientCA) {
		t.Errorf("starting with broken files: %v", err)
	}
	install(oldCA.CertFile, clientCA)
	mutual, err := server.MutualTLS(own.CertFile, own.KeyFile, clientCA, zap.New(core))
	check(t, err)
	s := newSite(t, func(tcp *server.Endpoint) { tcp.TLS = mutual })

	for n, damage := range []func(){
		func() { install(next.CertFile, own.CertFile) },
		func() { check(t, os.Remove(own.KeyFile)) },
		func() { install(next.KeyFile, clientCA) },
	} {
		damage()
		check(t, s.askAs(oldCA, oldClient))
		check(t, s.askAs(oldCA, oldClient))
		if got := logs.FilterMessage("kept the old TLS files").Len(); got != n+1 {
			t.Errorf("%d broken changes made %d log lines", n+1, got)
		}
	}
	install(next.KeyFile, own.KeyFile)
	check(t, s.askAs(newCA, oldClient))
	install(newCA.CertFile, clientCA)
	check(t, s.askAs(newCA, newClient))
	wantCode(t, "a client of the replaced CA", s.askAs(newCA, oldClient), codes.Unavailable)
}

func TestPartlyBrokenTLSFilesAreRefused(t *testing.T) {
	first, second := certtest.NewCA(t), certtest.NewCA(t)
	own := first.Server()
	read := func(path string) string {
		data, err := os.ReadFile(path)
		check(t, err)
		return string(data)
	}
	file := func(parts ...string) string {
		path := filepath.Join(t.TempDir(), "pem")
		check(t, os.WriteFile(path, []byte(strings.Join(parts, "# a remark\n")), 0o600))
		return path
	}
	whole := read(second.CertFile)
	chain, bundle := file(read(own.CertFile), whole, read(own.KeyFile)), file(read(first.CertFile), whole)
	mutual, err := server.MutualTLS(chain, chain, bundle, zap.NewNop())
	check(t, err)
	s := newSite(t, func(tcp *server.Endpoint) { tcp.TLS = mutual })

	for what, broken := range map[string]string{
		"cut short":       whole[:len(whole)/2],
		"not certificate": "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
	} {
		if _, err := server.MutualTLS(file(read(own.CertFile), broken), own.KeyFile, first.CertFile, zap.NewNop()); err == nil {
			t.Errorf("%s: the chain was taken", what)
		}
		check(t, os.WriteFile(bundle, []byte(read(first.CertFile)+broken), 0o600))
		if err := s.askAs(first, second.Client(time.Hour)); err != nil {
			t.Errorf("%s: the second CA's client is locked out: %v", what, err)
		}
	}
}

func TestTCPIsReadOnlyUnlessWritable(t *testing.T) {
	service := mldv1.File_mld_v1_service_proto.Services().Get(0)
	for _, writable := range []bool{false, true} {
		s := newSite(t, func(tcp *server.Endpoint) { tcp.Writable = writable })
		conn, err := grpc.NewClient("passthrough:///"+s.address, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
		check(t, err)
		var denied, want []string
		for i := range service.Methods().Len() {
			name := string(service.Methods().Get(i).Name())
			stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ServerStreams: true}, "/"+string(service.FullName())+"/"+name)
			check(t, err)
			_ = stream.SendMsg(&emptypb.Empty{}) // the status comes with RecvMsg
			if status.Code(stream.RecvMsg(&emptypb.Empty{})) == codes.PermissionDenied {
				denied = append(denied, name)
			}
		}
		check(t, conn.Close())
		if !writable {
			want = []string{"Join", "Reload", "ClearGroups", "ClearStatistics"}
		}
		if !slices.Equal(denied, want) {
			t.Errorf("writable %v: denied %v, want %v", writable, denied, want)
		}
		s.awaitRefused("read_only", uint64(len(want)))
	}
}

func TestConnectionLimitsSpareTheSocket(t *testing.T) {
	const places, extra = 3, 20
	for _, adjust := range []func(*server.Limits){
		func(l *server.Limits) { l.Connections = places },
		func(l *server.Limits) { l.ConnectionsPerHost = places },
	} {
		s := newSite(t, func(tcp *server.Endpoint) { tcp.Limits.Handshake = time.Hour; adjust(&tcp.Limits) })
		var conns []net.Conn
		for range places + extra {
			conn, err := net.Dial("tcp", s.address)
			check(t, err)
			conns = append(conns, conn)
		}
		s.await(func(e *mldv1.EndpointStatistics) bool {
			return e.GetConnections() == places && e.GetRefused()["connection_limit"] == extra
		})
		for _, conn := range conns {
			check(t, conn.Close())
		}
		s.await(func(e *mldv1.EndpointStatistics) bool { return e.GetConnections() == 0 })
		check(t, s.ask(s.keep(client.NewPlaintext(s.address))))
	}
}

func TestSilentPeerIsDropped(t *testing.T) {
	s := newSite(t, func(tcp *server.Endpoint) { tcp.Limits.Handshake = 20 * time.Millisecond })
	conn, err := net.Dial("tcp", s.address)
	check(t, err)
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(patience)))
	_, err = io.ReadAll(conn)
	check(t, err)
	s.awaitRefused("handshake_timeout", 1)
}

func firstResponse[T any](stream grpc.ServerStreamingClient[T], err error) error {
	if err == nil {
		_, err = stream.Recv()
	}
	return err
}

func TestCallLimitsSpareTheSocket(t *testing.T) {
	list := func(ctx context.Context, c *client.Client) error {
		return firstResponse(c.API().ListGroups(ctx, &mldv1.ListGroupsRequest{}))
	}
	watch := func(ctx context.Context, c *client.Client) error {
		return firstResponse(c.API().Watch(ctx, &mldv1.WatchRequest{}))
	}
	join := func(ctx context.Context, c *client.Client) error {
		socket, err := c.OpenSocket(ctx)
		check(t, err)
		return socket.Join("lan0", enginetest.Group(0))
	}
	const places = subscribers / 2
	for reason, test := range map[string]struct {
		hold   func(context.Context, *client.Client) error
		adjust func(*server.Limits)
	}{
		"watch_limit": {watch, func(*server.Limits) {}},
		"list_limit":  {list, func(l *server.Limits) { l.Lists = places }},
		"join_limit":  {join, func(l *server.Limits) { l.Joins = places }},
		"call_limit":  {list, func(l *server.Limits) { l.Calls = places }},
	} {
		s := newSite(t, func(tcp *server.Endpoint) { tcp.Writable = true; test.adjust(&tcp.Limits) })
		remote := s.keep(client.NewPlaintext(s.address, client.WithDialOptions(grpc.WithInitialWindowSize(64<<10))))
		ctx, release := context.WithCancel(t.Context())
		for range places {
			check(t, test.hold(ctx, remote))
		}
		wantCode(t, reason, test.hold(ctx, remote), codes.ResourceExhausted)
		s.awaitRefused(reason, 1)
		check(t, test.hold(ctx, s.local))
		release()
		s.await(func(e *mldv1.EndpointStatistics) bool { return e.GetCalls() == 0 })
		check(t, test.hold(t.Context(), remote))
	}
}

func TestOversizedRequestIsRefused(t *testing.T) {
	s := newSite(t, func(*server.Endpoint) {})
	remote := s.keep(client.NewPlaintext(s.address))
	_, err := remote.API().GetStatistics(t.Context(), &mldv1.GetStatisticsRequest{Interfaces: []string{strings.Repeat("x", 256<<10)}})
	wantCode(t, "a large request", err, codes.ResourceExhausted)
	s.awaitRefused("request_size", 1)
	check(t, s.ask(remote))
}
