package main

import (
	"bufio"
	"bytes"
	"context"
	"io"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

// restartingWatch plays an agent that stops once, and returns knowing less.
func restartingWatch(t *testing.T) func(*mldv1.WatchRequest, mldv1.MldService_WatchServer) error {
	t.Helper()
	event := func(op mldv1.MembershipEvent_Op, source string, reason mldv1.MembershipEvent_Reason) *mldv1.Event {
		return &mldv1.Event{Event: &mldv1.Event_Membership{Membership: &mldv1.MembershipEvent{
			Op: op, Interface: "lan0", Group: "ff1e::1", Source: source, Excluded: source != "", Reason: reason,
		}}}
	}
	up := &mldv1.Event{Event: &mldv1.Event_InterfaceStatus{InterfaceStatus: &mldv1.InterfaceStatus{
		Name: "lan0", State: mldv1.InterfaceStatus_STATE_UP, Version: 2, Querier: "fe80::1", IsQuerier: true,
	}}}
	var calls atomic.Int32
	return func(r *mldv1.WatchRequest, s mldv1.MldService_WatchServer) error {
		if !r.GetIncludeLinkScope() || len(r.GetInterfaces()) != 1 || len(r.GetGroupPrefixes()) != 1 {
			t.Errorf("request %v lacks a filter", r)
		}
		var sequence uint64
		send := func(kind mldv1.WatchResponse_Kind, events ...*mldv1.Event) {
			sequence++
			if err := s.Send(&mldv1.WatchResponse{InstanceId: "a", Sequence: sequence, Kind: kind, Events: events}); err != nil {
				t.Error(err)
			}
		}
		const add, remove = mldv1.MembershipEvent_OP_ADD, mldv1.MembershipEvent_OP_REMOVE
		send(mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN)
		send(mldv1.WatchResponse_KIND_SNAPSHOT, up, event(add, "", 0))
		send(mldv1.WatchResponse_KIND_SYNCED)
		if calls.Add(1) == 1 {
			send(mldv1.WatchResponse_KIND_CHANGES, event(add, "2001:db8::b", 0))
			return errCannedStop
		}
		send(mldv1.WatchResponse_KIND_CHANGES, event(remove, "", mldv1.MembershipEvent_REASON_LEAVE))
		<-s.Context().Done()
		return nil
	}
}

func TestWatchOutput(t *testing.T) {
	clock := regexp.MustCompile(`^\d\d:\d\d:\d\d\.\d{3}`)
	for flag, want := range map[string][]string{
		"--json": {
			`{"op":"+","interface":"lan0","group":"ff1e::1","source":"*"}`,
			`{"op":"synced"}`,
			`{"op":"+","interface":"lan0","group":"ff1e::1","source":"2001:db8::b","excluded":true}`,
			`{"op":"-","interface":"lan0","group":"ff1e::1","source":"2001:db8::b","excluded":true}`,
			`{"op":"synced"}`,
			`{"op":"-","interface":"lan0","group":"ff1e::1","source":"*","reason":"leave"}`,
		},
		"": {
			"TIME interface lan0 up, MLDv2, querier fe80::1 (this agent)",
			"TIME + lan0 (*, ff1e::1)",
			"TIME synced",
			"TIME + lan0 (2001:db8::b, ff1e::1) excluded",
			"TIME - lan0 (2001:db8::b, ff1e::1) excluded",
			"TIME synced",
			"TIME - lan0 (*, ff1e::1): leave",
		},
	} {
		ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
		args := append(strings.Fields("watch --link-scope -i lan0 -g ff1e::1 "+flag), "--socket", cannedAgent{watch: restartingWatch(t)}.serve(t))
		reader, writer := io.Pipe()
		var stderr bytes.Buffer
		exit := make(chan int, 1)
		go func() {
			exit <- execute(ctx, args, writer, &stderr)
			_ = writer.Close()
		}()

		var got []string
		for lines := bufio.NewScanner(reader); lines.Scan(); {
			if ctx.Err() != nil {
				t.Errorf("%q came only as the command ended", lines.Text())
			}
			if got = append(got, clock.ReplaceAllString(lines.Text(), "TIME")); len(got) == len(want) {
				interrupt()
			}
		}
		interrupt()
		if diff := cmp.Diff(want, got); diff != "" {
			t.Errorf("watch %s (-want +got):\n%s", flag, diff)
		}
		if code := <-exit; code != 0 || stderr.String() != "mld-agent: out of sync, retrying: the agent is stopping\n" {
			t.Errorf("watch %s: exit %d, stderr %q", flag, code, &stderr)
		}
	}
}
