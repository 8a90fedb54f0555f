package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/mld-agent/mld-agent/internal/mroute"
)

type forwarding struct {
	kernel *mroute.Kernel // nil if forwarding is off
}

func (d *daemon) openForwarding(context.Context) (err error) {
	if d.Config.Forwarding.Kernel {
		d.forwarding.kernel, err = mroute.Open()
	}
	return err
}

func (d *daemon) watchForwarding() error {
	kernel, routes := d.forwarding.kernel, d.engine.Routes()
	if kernel == nil {
		return nil
	}
	return errors.Join(d.loop.Watch(kernel.UpcallFD(), routes.ReadUpcalls), d.loop.Watch(kernel.NoticeFD(), routes.ReadNotices))
}

func (d *daemon) closeForwarding() error {
	if d.forwarding.kernel == nil {
		return nil
	}
	return d.forwarding.kernel.Close()
}

// leaveGroups tells the network that the host side listens no more, with the
// usual retransmissions as far as they fit in a bounded time.
func (d *daemon) leaveGroups() {
	const patience = 8 * time.Second
	start := d.loop.Now()
	d.engine.LeaveAll(start)
	for next := start; next <= start.Add(patience); next = d.engine.SendLeaves(d.loop.Now()) {
		time.Sleep(next.Sub(d.loop.Now()))
	}
}
