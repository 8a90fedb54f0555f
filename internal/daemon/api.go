package daemon

import (
	"context"
	"net"

	"github.com/mld-agent/mld-agent/internal/server"
)

type api struct {
	server *server.Server
	socket net.Listener
}

func (d *daemon) openAPI(ctx context.Context) (err error) {
	d.api.socket, err = server.ListenUnix(ctx, d.Config.Socket)
	return err
}

func (d *daemon) serveAPI(ctx context.Context) error { return d.api.server.Serve(ctx, d.api.socket) }

func (d *daemon) closeAPI() {
	if d.api.socket != nil {
		_ = d.api.socket.Close() // the server has closed it, if it ever ran
	}
}
