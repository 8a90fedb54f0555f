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
	publish   func(Update) error
	devices   devices
	published map[int]Link
	named     map[string]int // the index of each published name
	resyncs   atomic.Uint64
}

// NewWatcher returns a Watcher that calls publish, which may block.
func NewWatcher(publish func(Update) error) *Watcher {
	return &Watcher{publish: publish, published: map[int]Link{}, named: map[string]int{}}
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
	socket, err := nl.Subscribe(unix.NETLINK_ROUTE, unix.RTNLGRP_LINK, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV6_IFINFO)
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
			if err := w.publishChange(index); err != nil {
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
	// Known links come first, as those that are gone free their names for new ones.
	// VRFs come next, as they decide which of the other links can forward.
	present := slices.Sorted(maps.Keys(w.devices))
	vrfs := slices.DeleteFunc(slices.Clone(present), func(index int) bool { return !w.devices[index].isVRF })
	for _, index := range slices.Concat(slices.Sorted(maps.Keys(w.published)), vrfs, present) {
		if err := w.publishChange(index); err != nil {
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

func (w *Watcher) publishChange(index int) error {
	old, known := w.published[index]
	dev := w.devices[index]
	if dev == nil {
		if !known {
			return nil
		}
		return w.publishGone(index)
	}
	link := w.devices.link(index)
	if known && link.Equal(old) {
		return nil
	}
	// A notice can be older than the dump, so two links may seem to have one name.
	// The other link is then published as gone. Its next notice brings it back.
	if holder, taken := w.named[link.Name]; taken && holder != index {
		if err := w.publishGone(holder); err != nil {
			return err
		}
	}
	delete(w.named, old.Name)
	w.published[index], w.named[link.Name] = link, index
	if err := w.publish(Update{Link: link}); err != nil || dev.kind != "bridge" || link.Bridge == old.Bridge {
		return err
	}
	for _, index := range w.devices.stacked() { // they share the bridge's settings
		if err := w.publishChange(index); err != nil {
			return err
		}
	}
	return nil
}

func (w *Watcher) publishGone(index int) error {
	old := w.published[index]
	delete(w.published, index)
	delete(w.named, old.Name)
	return w.publish(Update{Link: old, Gone: true})
}
