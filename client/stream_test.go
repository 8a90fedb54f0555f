package client_test

import (
	"errors"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

func drain(stream *client.Stream) error {
	for {
		if _, err := stream.Recv(); err != nil {
			return err
		}
	}
}

func TestStreamRejects(t *testing.T) {
	tests := map[string]func(*scriptedStream){
		"got sequence number 2, want 1": func(s *scriptedStream) { s.sequence++; s.snapshot() },
		"got sequence number 2, want 3": func(s *scriptedStream) { s.snapshot(); s.sequence--; s.changes() },
		"no instance id":                func(s *scriptedStream) { s.instance = ""; s.snapshot() },
		"instance id changed":           func(s *scriptedStream) { s.snapshot(); s.instance = "b"; s.changes() },
		"SYNCED is out of order":        func(s *scriptedStream) { s.send(mldv1.WatchResponse_KIND_SYNCED, false) },
		"SNAPSHOT is out of order":      func(s *scriptedStream) { s.snapshot(); s.send(mldv1.WatchResponse_KIND_SNAPSHOT, false) },
		"CHANGES is out of order":       func(s *scriptedStream) { s.send(mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN, false); s.changes() },
		"not a multicast address":       func(s *scriptedStream) { s.snapshot(add("*", "2001:db8::1")) },
		"not a plain IPv6 address":      func(s *scriptedStream) { s.snapshot(add("fe80::1%lan0", "ff1e::1")) },
		"names no source":               func(s *scriptedStream) { s.snapshot(add("!", "ff1e::1")) },
	}
	for want, play := range tests {
		t.Run(want, func(t *testing.T) {
			stream, err := connect(t, func(s *scriptedStream) error { play(s); return nil }).Watch(t.Context(), client.WatchOptions{})
			if err != nil {
				t.Fatal(err)
			}
			if err := drain(stream); !errors.Is(err, client.ErrProtocol) || !strings.Contains(err.Error(), want) {
				t.Errorf("Recv() = %v, want ErrProtocol with %q", err, want)
			}
		})
	}
}

func TestStreamGivesUpOnSilenceButNotOnASlowReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		stream, err := connect(t, func(s *scriptedStream) error {
			s.snapshot()
			for range 12 {
				time.Sleep(5 * time.Second)
				s.send(mldv1.WatchResponse_KIND_HEARTBEAT, false)
			}
			return s.hang()
		}).Watch(t.Context(), client.WatchOptions{})
		if err != nil {
			t.Fatal(err)
		}
		if _, err := stream.Recv(); err != nil {
			t.Fatal(err)
		}
		time.Sleep(30 * time.Second)
		if err := drain(stream); !errors.Is(err, client.ErrSilent) || time.Since(start) != 75*time.Second {
			t.Errorf("Recv() = %v after %v, want ErrSilent 15 s after the last heartbeat at 60 s", err, time.Since(start))
		}
	})
}

func TestWatchSendsItsOptions(t *testing.T) {
	requests := make(chan *mldv1.WatchRequest, 1)
	stream, err := connect(t, func(s *scriptedStream) error { requests <- s.request; return nil }).Watch(t.Context(), client.WatchOptions{
		Interfaces: []string{"lan*"}, Groups: []netip.Prefix{netip.MustParsePrefix("ff3e::/32")},
		IncludeLinkScope: true, Heartbeat: time.Minute,
	})
	if err != nil {
		t.Fatal(err)
	}
	defer stream.Close()
	want := &mldv1.WatchRequest{
		Interfaces: []string{"lan*"}, GroupPrefixes: []string{"ff3e::/32"},
		IncludeLinkScope: true, HeartbeatInterval: durationpb.New(time.Minute),
	}
	if got := <-requests; !proto.Equal(got, want) {
		t.Errorf("request = %v, want %v", got, want)
	}
}
