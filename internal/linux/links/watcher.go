package links

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// noticeBuffer holds the notices of some hundred links that change at once.
// More than that overrun it, and cost a fresh dump.
const noticeBuffer = 1 << 20

// Watcher reports every change to every link, in order.
type Watcher struct {
	report   func(Update) error
	devices  devices
	reported map[int]Link
	named    map[string]int // the index of each reported name
	resyncs  atomic.Uint64
}

// NewWatcher returns a Watcher that calls report, which may block.
func NewWatcher(report func(Update) error) *Watcher {
	return &Watcher{report: report, reported: map[int]Link{}, named: map[string]int{}}
}

// Resyncs returns how often notices were lost, and all links were read again.
func (w *Watcher) Resyncs() uint64 { return w.resyncs.Load() }

// Run reports all present links, calls dumped, and then reports changes until
// ctx ends. After lost notices it reads all links, and calls dumped, again.
func (w *Watcher) Run(ctx context.Context, dumped func()) error {
	for {
		err := w.follow(ctx, dumped)
		switch {
		case ctx.Err() != nil:
			return nil //nolint:nilerr // The error comes from closing the socket.
		case errors.Is(err, unix.ENOBUFS), errors.Is(err, nl.ErrDumpInterrupted):
			w.resyncs.Add(1)
		default:
			return fmt.Errorf("follow the network interfaces: %w", err)
		}
	}
}

// follow subscribes before it dumps, so that no change falls between the two.
// Links and addresses share one socket, which keeps their order.
func (w *Watcher) follow(ctx context.Context, dumped func()) error {
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV6_IFADDR)
	if err != nil {
		return err
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, socket.Close)()
	if err := socket.SetReceiveBufferSize(noticeBuffer, false); err != nil {
		return err
	}
	if err := w.dump(); err != nil {
		return err
	}
	dumped()

	for {
		messages, sender, err := socket.Receive()
		if err != nil {
			return err
		}
		if sender.Pid != nl.PidKernel {
			continue
		}
		for _, message := range messages {
			index, err := w.devices.apply(message.Header.Type, message.Data)
			if err != nil {
				return err
			}
			if err := w.reportChange(index); err != nil {
				return err
			}
		}
	}
}

func (w *Watcher) dump() error {
	w.devices = devices{}
	if err := w.dumpKind(unix.RTM_GETLINK, unix.RTM_NEWLINK, nl.NewIfInfomsg(unix.AF_UNSPEC)); err != nil {
		return err
	}
	if err := w.dumpKind(unix.RTM_GETADDR, unix.RTM_NEWADDR, nl.NewIfAddrmsg(unix.AF_INET6)); err != nil {
		return err
	}
	// Known links first: those that are gone free their names for new ones.
	indexes := slices.Concat(slices.Sorted(maps.Keys(w.reported)), slices.Sorted(maps.Keys(w.devices)))
	for _, index := range indexes {
		if err := w.reportChange(index); err != nil {
			return err
		}
	}
	return nil
}

func (w *Watcher) dumpKind(requestType int, replyType uint16, header nl.NetlinkRequestData) error {
	request := nl.NewNetlinkRequest(requestType, unix.NLM_F_DUMP)
	request.AddData(header)
	var applyErr error
	err := request.ExecuteIter(unix.NETLINK_ROUTE, replyType, func(data []byte) bool {
		_, applyErr = w.devices.apply(replyType, data)
		return applyErr == nil
	})
	return errors.Join(err, applyErr)
}

func (w *Watcher) reportChange(index int) error {
	old, known := w.reported[index]
	dev := w.devices[index]
	if dev == nil {
		if !known {
			return nil
		}
		return w.reportGone(index)
	}
	link := dev.link(index)
	if known && link.Equal(old) {
		return nil
	}
	// Around a dump two links can seem to have one name. The one that yields is
	// forgotten, so that its next notice is reported even if it tells nothing new.
	if holder, taken := w.named[link.Name]; taken && holder != index {
		if err := w.reportGone(holder); err != nil {
			return err
		}
	}
	delete(w.named, old.Name)
	w.reported[index], w.named[link.Name] = link, index
	return w.report(Update{Link: link})
}

func (w *Watcher) reportGone(index int) error {
	old := w.reported[index]
	delete(w.reported, index)
	delete(w.named, old.Name)
	return w.report(Update{Link: old, Gone: true})
}
