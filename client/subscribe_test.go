package client_test

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

// transcript subscribes for ten virtual seconds, and gives a line for each update.
func transcript(t *testing.T, scripts ...script) (lines []string) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(10*time.Second, cancel)
		err := connect(t, scripts...).Subscribe(ctx, client.WatchOptions{}, func(u client.Update) error {
			var parts []string
			for _, event := range u.Events {
				parts = append(parts, event.String())
			}
			switch u.Kind {
			case client.Synced:
				parts = append(parts, "synced")
			case client.OutOfSync:
				parts = append(parts, "lost: "+status.Convert(u.Err).Message())
			case client.Changed:
			}
			lines = append(lines, strings.Join(parts, " | "))
			return nil
		})
		if !errors.Is(err, context.Canceled) {
			t.Errorf("Subscribe() = %v, want context.Canceled", err)
		}
	})
	return lines
}

func TestSubscribeAfterRestart(t *testing.T) {
	first := func(s *scriptedStream) error {
		s.snapshot(up(), add("*", "ff1e::1"), add("!2001:db8::b", "ff1e::1"))
		s.send(mldv1.WatchResponse_KIND_CHANGES, true, add("*", "ff1e::dead")) // Never completed.
		return errStopping
	}
	opening := []string{
		"interface lan0 up | + lan0 (*, ff1e::1) | + lan0 (2001:db8::b, ff1e::1) excluded | synced",
		"lost: stopping",
	}
	const relearning = "interface lan0 up, learning | synced"
	tests := map[string]struct {
		second func(*scriptedStream)
		want   []string
	}{
		"same state makes no event": {
			func(s *scriptedStream) { s.snapshot(up(), add("*", "ff1e::1"), add("!2001:db8::b", "ff1e::1")) },
			[]string{"synced"},
		},
		"adds precede removals": {
			func(s *scriptedStream) { s.snapshot(up(), add("2001:db8::a", "ff1e::1")) },
			[]string{"+ lan0 (2001:db8::a, ff1e::1) | - lan0 (2001:db8::b, ff1e::1) excluded | - lan0 (*, ff1e::1) | synced"},
		},
		"an interface no longer followed is withdrawn": {
			func(s *scriptedStream) { s.snapshot() },
			[]string{"- lan0 (2001:db8::b, ff1e::1) excluded: link_loss | - lan0 (*, ff1e::1): link_loss | interface lan0 removed | synced"},
		},
		"removals wait for the end of learning": {
			func(s *scriptedStream) {
				s.snapshot(learning())
				s.changes(add("*", "ff1e::2"))
				s.changes(leave("*", "ff1e::2"))
				s.changes(up())
			},
			[]string{
				relearning, "+ lan0 (*, ff1e::2)", "- lan0 (*, ff1e::2): leave",
				"- lan0 (2001:db8::b, ff1e::1) excluded | - lan0 (*, ff1e::1) | interface lan0 up",
			},
		},
		"what is relearned never flickers": {
			func(s *scriptedStream) {
				s.snapshot(learning())
				s.changes(add("*", "ff1e::1"), add("!2001:db8::b", "ff1e::1"), up())
			},
			[]string{relearning, "interface lan0 up"},
		},
		"while learning an exclusion is lifted at once, and a new one waits": {
			func(s *scriptedStream) {
				s.snapshot(learning())
				s.changes(add("*", "ff1e::1"), add("!2001:db8::c", "ff1e::1"))
				s.changes(up())
			},
			[]string{
				relearning, "- lan0 (2001:db8::b, ff1e::1) excluded: filter_change",
				"+ lan0 (2001:db8::c, ff1e::1) excluded | interface lan0 up",
			},
		},
		"a lost link withdraws even while learning": {
			func(s *scriptedStream) {
				s.snapshot(learning())
				s.changes(lan0(client.StateDown, true))
			},
			[]string{relearning, "- lan0 (2001:db8::b, ff1e::1) excluded: link_loss | - lan0 (*, ff1e::1): link_loss | interface lan0 down"},
		},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			got := transcript(t, first, func(s *scriptedStream) error {
				test.second(s)
				return s.hang()
			})
			if diff := cmp.Diff(append(opening[:2:2], test.want...), got); diff != "" {
				t.Errorf("updates (-want +got):\n%s", diff)
			}
		})
	}
}

func TestSubscribeAppliesWholeBatchesAndFreshSnapshots(t *testing.T) {
	got := transcript(t, func(s *scriptedStream) error {
		s.snapshot(up())
		s.send(mldv1.WatchResponse_KIND_CHANGES, true, add("*", "ff1e::1"))
		s.send(mldv1.WatchResponse_KIND_HEARTBEAT, false)
		s.send(99, false)
		s.changes(&mldv1.Event{}, add("*", "ff1e::2"))
		s.send(mldv1.WatchResponse_KIND_CHANGES, true, add("*", "ff1e::3"))
		s.send(mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN, false)
		s.send(mldv1.WatchResponse_KIND_SNAPSHOT, false, up(), add("*", "ff1e::4"))
		s.snapshot(up(), add("*", "ff1e::2"))
		return s.hang()
	})
	want := []string{
		"interface lan0 up | synced",
		"+ lan0 (*, ff1e::1) | + lan0 (*, ff1e::2)",
		"lost: fell too far behind the agent",
		"- lan0 (*, ff1e::1) | synced",
	}
	if diff := cmp.Diff(want, got); diff != "" {
		t.Errorf("updates (-want +got):\n%s", diff)
	}
}

func TestSubscribeRetriesAndReportsEachCauseOnce(t *testing.T) {
	full := func(*scriptedStream) error { return status.Error(codes.ResourceExhausted, "full") }
	gap := func(s *scriptedStream) error {
		s.snapshot()
		s.sequence++
		s.changes(add("*", "ff1e::1"))
		return s.hang()
	}
	good := func(s *scriptedStream) error {
		s.snapshot()
		return s.hang()
	}
	want := []string{"lost: full", "synced", "lost: invalid watch stream: got sequence number 4, want 3", "synced"}
	if diff := cmp.Diff(want, transcript(t, full, full, full, gap, good)); diff != "" {
		t.Errorf("updates (-want +got):\n%s", diff)
	}
}

func TestSubscribeEnds(t *testing.T) {
	ignore := func(client.Update) error { return nil }
	c := connect(t, func(*scriptedStream) error { return status.Error(codes.InvalidArgument, "bad glob") })
	if err := c.Subscribe(t.Context(), client.WatchOptions{}, ignore); status.Code(err) != codes.InvalidArgument {
		t.Errorf("on a rejected request: %v, want INVALID_ARGUMENT", err)
	}
	_ = c.Close()
	if err := c.Subscribe(t.Context(), client.WatchOptions{}, ignore); !errors.Is(err, client.ErrClosed) {
		t.Errorf("on a closed client: %v, want ErrClosed", err)
	}
}

func TestSubscribeWaitsForTheSocket(t *testing.T) {
	socket := filepath.Join(t.TempDir(), "a %#?.sock")
	errSynced := errors.New("synced")
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	err := newClient(t, socket).Subscribe(ctx, client.WatchOptions{}, func(u client.Update) error {
		if u.Kind == client.Synced {
			return errSynced
		}
		if errors.Is(u.Err, fs.ErrNotExist) {
			listener, err := new(net.ListenConfig).Listen(ctx, "unix", socket)
			if err != nil {
				return err
			}
			serve(t, listener, func(s *scriptedStream) error {
				s.snapshot()
				return s.hang()
			})
		}
		return nil
	})
	if !errors.Is(err, errSynced) {
		t.Errorf("Subscribe() = %v, want the handler's error", err)
	}
}
