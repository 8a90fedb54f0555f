package harness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

// Client returns a client of the agent, which is closed when the test ends.
func (a *Agent) Client() *client.Client {
	a.tb.Helper()
	c, err := client.New(a.Socket)
	Check(a.tb, err)
	a.tb.Cleanup(func() { _ = c.Close() })
	return c
}

// call gives f a connection of its own, so that it works straight after a restart.
func (a *Agent) call(f func(context.Context, mldv1.MldServiceClient) error) {
	a.tb.Helper()
	c, err := client.New(a.Socket)
	Check(a.tb, err)
	defer func() { _ = c.Close() }()
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	Check(a.tb, f(ctx, c.API()))
}

func collect[Chunk, Item any](stream grpc.ServerStreamingClient[Chunk], items func(*Chunk) []Item) ([]Item, error) {
	var all []Item
	for {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return all, nil
		}
		if err != nil {
			return nil, err
		}
		all = append(all, items(chunk)...)
	}
}

// Interfaces lists the interfaces that the names or globs select, or all.
func (a *Agent) Interfaces(names ...string) (list []*mldv1.Interface) {
	a.tb.Helper()
	a.call(func(ctx context.Context, api mldv1.MldServiceClient) error {
		stream, err := api.ListInterfaces(ctx, &mldv1.ListInterfacesRequest{Interfaces: names})
		if err == nil {
			list, err = collect(stream, (*mldv1.ListInterfacesResponse).GetInterfaces)
		}
		return err
	})
	return list
}

// Routes lists the forwarding entries.
func (a *Agent) Routes() (list []*mldv1.Route) {
	a.tb.Helper()
	a.call(func(ctx context.Context, api mldv1.MldServiceClient) error {
		stream, err := api.ListRoutes(ctx, &mldv1.ListRoutesRequest{})
		if err == nil {
			list, err = collect(stream, (*mldv1.ListRoutesResponse).GetRoutes)
		}
		return err
	})
	return list
}

// WaitRoute waits until a stream has a forwarding entry.
func (a *Agent) WaitRoute(source, group string) {
	a.tb.Helper()
	Eventually(a.tb, "an entry for "+source, func() bool {
		return slices.ContainsFunc(a.Routes(), func(r *mldv1.Route) bool { return r.GetSource() == source && r.GetGroup() == group })
	})
}

// Statistics returns the counters.
func (a *Agent) Statistics() (statistics *mldv1.GetStatisticsResponse) {
	a.tb.Helper()
	a.call(func(ctx context.Context, api mldv1.MldServiceClient) (err error) {
		statistics, err = api.GetStatistics(ctx, &mldv1.GetStatisticsRequest{})
		return err
	})
	return statistics
}

// WaitInterface waits until the named interface meets the condition, and returns it.
func (a *Agent) WaitInterface(name, what string, condition func(*mldv1.Interface) bool) *mldv1.Interface {
	a.tb.Helper()
	var list []*mldv1.Interface
	Eventually(a.tb, name+" to be "+what, func() bool {
		list = a.Interfaces(name)
		return len(list) == 1 && condition(list[0])
	})
	return list[0]
}

// WaitState waits until the interface is in the given state, with a detail that holds the given text.
func (a *Agent) WaitState(name string, state client.State, detail string) *mldv1.Interface {
	a.tb.Helper()
	return a.WaitInterface(name, fmt.Sprintf("%v %q", state, detail), func(i *mldv1.Interface) bool {
		return client.State(i.GetStatus().GetState()) == state && strings.Contains(i.GetStatus().GetDetail(), detail)
	})
}

// WaitQuerier waits until the agent takes address for the link's querier.
func (a *Agent) WaitQuerier(name, address string) *mldv1.Interface {
	a.tb.Helper()
	return a.WaitInterface(name, "queried by "+address, func(i *mldv1.Interface) bool {
		status := i.GetStatus()
		return status.GetQuerier() == address && status.GetIsQuerier() == (status.GetAddress() == address)
	})
}

// WantFailure waits for the process to end, and requires the exit status and texts in its output.
func WantFailure(tb testing.TB, p *Process, status int, texts ...string) {
	tb.Helper()
	if got := p.ExitCode(); got != status {
		tb.Errorf("the exit status is %d, want %d", got, status)
	}
	for _, text := range texts {
		if !strings.Contains(p.Log(), text) {
			tb.Errorf("the output lacks %q", text)
		}
	}
}
