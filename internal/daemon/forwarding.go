package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/mld-agent/mld-agent/internal/linux/keeper"
	"github.com/mld-agent/mld-agent/internal/mroute"
)

type forwarding struct {
	kernel *mroute.Kernel // nil if forwarding is off
	guard  *keeper.Guard
}

func (d *daemon) openForwarding(context.Context) (err error) {
	table := cmp.Or(d.Config.Forwarding.Table, mroute.DefaultTable)
	d.forwarding.guard = keeper.NewGuard(table)
	if !d.Config.Forwarding.Kernel {
		if d.Config.Forwarding.GracefulRestart {
			d.Log.Warn("graceful restart has no effect, as kernel forwarding is off")
		}
		return nil
	}
	if d.forwarding.kernel, err = mroute.Open(table); errors.Is(err, mroute.ErrTaken) {
		d.forwarding.kernel, err = d.takeOverFromKeeper(table)
	}
	if err != nil {
		d.forwarding.guard.Close()
	} else if mroute.LacksRule(table) {
		d.Log.Warn("no rule or VRF leads to the agent's table yet, so nothing is forwarded", zap.Uint32("table", table),
			zap.String("cure", fmt.Sprintf("ip -6 mrule add iif INTERFACE lookup %d", table)))
	}
	return err
}

func (d *daemon) takeOverFromKeeper(table uint32) (*mroute.Kernel, error) {
	guard := d.forwarding.guard
	tableFD, refusal := guard.Claim()
	switch {
	case refusal != nil:
		kernel, err := mroute.Open(table) // The hold time may just have ended.
		if err != nil && !errors.Is(refusal, keeper.ErrNone) {
			err = fmt.Errorf("%w; %w", err, refusal)
		}
		return kernel, err
	case d.Config.Forwarding.GracefulRestart:
		d.Log.Info("adopting the forwarding entries of an earlier agent")
		return mroute.Adopt(table, tableFD)
	default:
		d.Log.Info("removing the forwarding entries of an earlier agent, as graceful restart is off")
		err := mroute.Release(tableFD)
		guard.Dismiss()
		guard.Close()
		if err != nil {
			return nil, err
		}
		return mroute.Open(table)
	}
}

// keepForwarding starts the keeper, the process that holds the forwarding table
// during a restart. It is called only after a successful start; otherwise an agent
// that keeps failing would extend the hold time for ever. It calls ready afterwards,
// because whoever waits for ready may restart the agent at once.
func (d *daemon) keepForwarding(ctx context.Context, ready func()) error {
	if settings := d.Config.Forwarding; settings.Kernel && settings.GracefulRestart {
		d.forwarding.guard.Keep(ctx, d.forwarding.kernel.UpcallFD(), settings.HoldTime, d.Log, ready)
	} else {
		ready()
	}
	return nil
}

func (d *daemon) watchForwarding() error {
	kernel, routes := d.forwarding.kernel, d.engine.Routes()
	if kernel == nil {
		return nil
	}
	return errors.Join(d.loop.Watch(kernel.UpcallFD(), routes.ReadUpcalls), d.loop.Watch(kernel.NoticeFD(), routes.ReadNotices))
}

func (d *daemon) closeForwarding() error {
	defer d.forwarding.guard.Close()
	switch {
	case d.forwarding.kernel == nil:
		return nil
	case d.forwarding.guard.HasKeeper():
		d.Log.Info("forwarding goes on until an agent returns or the hold time ends", zap.Duration("hold_time", d.Config.Forwarding.HoldTime))
		return d.forwarding.kernel.Detach()
	default:
		return d.forwarding.kernel.Close()
	}
}
