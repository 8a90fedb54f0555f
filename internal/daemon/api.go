package daemon

import (
	"context"
	"fmt"
	"net"
	"sync"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/server"
)

type api struct {
	server    *server.Server
	socket    *server.Socket
	endpoints []server.Endpoint
}

func (d *daemon) openAPI(ctx context.Context) error {
	socket, err := server.ListenUnix(ctx, d.Config.Socket, d.Config.API.SocketGroup)
	if err != nil {
		return err
	}
	d.api.socket = socket
	d.api.endpoints = []server.Endpoint{
		{Name: "unix", Listener: socket, Writable: true, Limits: server.UnixLimits(d.Config.API.MaxSubscribers), Meter: server.NewMeter()},
	}
	if d.Config.API.Listen == "" {
		return nil
	}
	return d.openTCP(ctx)
}

func (d *daemon) openTCP(ctx context.Context) (err error) {
	c := d.Config.API
	tcp := server.Endpoint{
		Name: "tcp", Writable: c.TCPWrite, PingPeers: true, Limits: server.TCPLimits(d.Config.API.MaxSubscribers), Meter: server.NewMeter(),
	}
	if !c.Plaintext {
		if tcp.TLS, err = server.MutualTLS(c.CertFile, c.KeyFile, c.ClientCAFile, d.Log); err != nil {
			return err
		}
	}
	if tcp.Listener, err = new(net.ListenConfig).Listen(ctx, "tcp", c.Listen); err != nil {
		return fmt.Errorf("open the API's TCP address: %w", err)
	}
	d.api.endpoints = append(d.api.endpoints, tcp)

	log := d.Log.With(zap.Stringer("address", tcp.Listener.Addr()), zap.Bool("writable", c.TCPWrite))
	if c.Plaintext {
		log.Warn("the API is on TCP without TLS: whoever reaches the address can use it")
	} else {
		log.Info("the API is on TCP with mutual TLS")
	}
	return nil
}

func (d *daemon) serveAPI(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	var keeping sync.WaitGroup
	defer keeping.Wait()
	defer stop()
	keeping.Go(func() { d.api.socket.Keep(ctx, d.Log) })
	return d.api.server.Serve(ctx, d.Log, d.api.endpoints...)
}

func (a *api) usage() map[string]server.Usage {
	usage := map[string]server.Usage{}
	for _, endpoint := range a.endpoints {
		usage[endpoint.Name] = endpoint.Usage()
	}
	return usage
}

func (d *daemon) closeAPI() {
	for _, endpoint := range d.api.endpoints {
		_ = endpoint.Listener.Close() // the server has closed it, if it ever ran
	}
}
