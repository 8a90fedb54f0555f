package main

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func TestJoinSendsItsFilterAndFailsWhenTheAgentGoes(t *testing.T) {
	for flags, want := range map[string]string{
		"":                                  "wan0 ff1e::1 FILTER_MODE_EXCLUDE []",
		"--exclude 2001:db8::b":             "wan0 ff1e::1 FILTER_MODE_EXCLUDE [2001:db8::b]",
		"--include 2001:db8::a,2001:db8::b": "wan0 ff1e::1 FILTER_MODE_INCLUDE [2001:db8::a 2001:db8::b]",
	} {
		socket := cannedAgent{join: func(s mldv1.MldService_JoinServer) error {
			r, _ := s.Recv()
			if got := fmt.Sprint(r.GetInterface(), " ", r.GetGroup(), " ", r.GetMode(), r.GetSources()); got != want {
				t.Errorf("the request is %q, want %q", got, want)
			}
			_ = s.Send(&mldv1.JoinResponse{})
			return errCannedStop
		}}.serve(t)
		stdout, stderr, exit := runCommandLine(t, "join -i wan0 FF1E::1 "+flags, "--socket", socket)
		if exit != exitFailure || stdout != "joined ff1e::1 on wan0\n" ||
			stderr != "mld-agent: the agent has gone, and the joins with it: the agent is stopping\n" {
			t.Errorf("%s: exit %d with %q and %q", flags, exit, stdout, stderr)
		}
	}
}

func TestJoinFailsAtARefusal(t *testing.T) {
	socket := cannedAgent{join: func(s mldv1.MldService_JoinServer) error {
		for _, response := range []*mldv1.JoinResponse{{}, {Code: uint32(codes.ResourceExhausted), Error: "too many"}} {
			_, _ = s.Recv()
			_ = s.Send(response)
		}
		_, err := s.Recv()
		return err
	}}.serve(t)
	stdout, stderr, exit := runCommandLine(t, "join -i wan0 ff1e::1 ff1e::2 ff1e::3 --socket", socket)
	if exit != exitFailure || stdout != "joined ff1e::1 on wan0\n" || stderr != "mld-agent: cannot join ff1e::2: too many\n" {
		t.Errorf("exit %d with %q and %q", exit, stdout, stderr)
	}
}

func TestJoinStopsCleanlyBeforeItIsAnswered(t *testing.T) {
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	socket := cannedAgent{join: func(s mldv1.MldService_JoinServer) error {
		_, _ = s.Recv()
		stop()
		_, err := s.Recv()
		return err
	}}.serve(t)
	var output strings.Builder
	if exit := execute(ctx, []string{"join", "-i", "wan0", "ff1e::1", "--socket", socket}, &output, &output); exit != 0 || output.Len() > 0 {
		t.Errorf("exit %d with %q", exit, &output)
	}
}

func TestJoinTakesSeveralInterfaces(t *testing.T) {
	socket := cannedAgent{join: func(s mldv1.MldService_JoinServer) error {
		for range 3 {
			_, _ = s.Recv()
			_ = s.Send(&mldv1.JoinResponse{})
		}
		return errCannedStop
	}}.serve(t)
	const want = "joined ff1e::1 on wan0\njoined ff1e::1 on a,b\njoined ff1e::1 on wan1\n"
	if got := outputOf(t, exitFailure, `join ff1e::1 wan1 -i wan0,a\,b --socket`, socket); got != want {
		t.Errorf("output %q, want %q", got, want)
	}
}
