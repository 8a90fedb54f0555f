package bench

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"google.golang.org/grpc"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
)

// This file holds the worst inputs that come through the API.

// stallSubscribers adds subscribers that stop reading once their snapshots have begun.
func (t *trial) stallSubscribers(count int) {
	for range count {
		must(must(t.connect().Watch(t.ctx, client.WatchOptions{}))(t.run).Recv())(t.run)
	}
	t.sleep(time.Second) // for their buffers to fill
}

func stallsSnapshots(t *trial) {
	t.fill(fullTable, t.busyLinks*maxGroups)
	t.measure("30 stall", func() { t.stallSubscribers(30) })
	t.measure("clear", t.clearBusyLinks)
}

func (t *trial) clearBusyLinks() {
	request := &mldv1.ClearGroupsRequest{}
	for n := range t.busyLinks {
		request.Interfaces = append(request.Interfaces, linkName(firstBusyLink+n))
	}
	must(t.client.API().ClearGroups(t.ctx, request))(t.run)
	t.awaitEmpty()
}

func clearsAll(t *trial) {
	t.fillBudget()
	t.measure("clear", t.clearBusyLinks)
	t.measure("statistics", func() { must(t.client.API().ClearStatistics(t.ctx, &mldv1.ClearStatisticsRequest{}))(t.run) })
}

// reloadsAll changes the timers, the tracking and the policy of every link, so that all groups are forbidden.
func reloadsAll(t *trial) {
	t.fillBudget()
	changed := t.setting
	changed.defaults = `query-interval: 60s, robustness-variable: 3, explicit-tracking: true, deny: [{groups: ["ff1e::8000:0/104"]}]`
	t.writeConfig(changed.config())
	t.measure("reload", func() {
		must(t.client.API().Reload(t.ctx, &mldv1.ReloadRequest{}))(t.run)
		t.awaitEmpty()
	})
}

// closesJoinStreams ends all streams together, by closing the connection that they share.
func closesJoinStreams(t *trial) {
	const streams, joinsEach, groups = 1000, 5, 60_000
	t.fill(load.Listeners{Groups: groups}, groups)
	c := t.connect()
	t.measure("open", func() {
		for n := range streams {
			socket := must(c.OpenSocket(t.ctx))(t.run)
			for k := range joinsEach {
				t.check(socket.Join(linkName(upstreamLink), load.Listeners{}.Group(groups+n*joinsEach+k)))
			}
		}
	})
	t.measure("close", func() { t.hangUp(c) })
}

// sharesOneGroup has many streams join one group with the longest list of sources, which the agent must merge.
func sharesOneGroup(t *trial) {
	const streams = 250
	c, group, sources := t.connect(), fullGroups.Group(0), sourceList(maxSources)
	t.measure("open", func() {
		for range streams {
			t.check(must(c.OpenSocket(t.ctx))(t.run).JoinSources(linkName(upstreamLink), group, sources...))
		}
	})
	t.measure("close", func() { t.hangUp(c) })
}

func (t *trial) hangUp(c *client.Client) {
	t.check(c.Close())
	t.await("the streams to end", func() bool { return t.statistics().GetAgent().GetJoinStreams() == 0 })
}

// readsAllAtOnce makes every call that reads, first alone and then several of each together.
func readsAllAtOnce(t *trial) {
	const together = 4
	t.fill(fullTable, 2*maxGroups)
	api := t.connect().API()
	readers := []struct {
		phase string
		read  func()
	}{
		{"groups", func() { t.check(drain(api.ListGroups(t.ctx, &mldv1.ListGroupsRequest{}))) }},
		{"listeners", func() { t.check(drain(api.ListListeners(t.ctx, &mldv1.ListListenersRequest{}))) }},
		{"joins", func() { t.check(drain(api.ListJoins(t.ctx, &mldv1.ListJoinsRequest{}))) }},
		{"snapshot", func() {
			c := must(client.New(t.agent.Socket))(t.run)
			defer func() { _ = c.Close() }()
			watch := must(c.Watch(t.ctx, client.WatchOptions{}))(t.run)
			for kind := mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN; kind != mldv1.WatchResponse_KIND_SYNCED; {
				kind = must(watch.Recv())(t.run).Kind
			}
		}},
		{"explain", func() { must(api.Explain(t.ctx, &mldv1.ExplainRequest{Group: fullTable.Group(0).String()}))(t.run) }},
		{"the rest", func() {
			t.scrape()
			t.statistics()
			t.check(drain(api.ListInterfaces(t.ctx, &mldv1.ListInterfacesRequest{})))
			must(api.GetHistory(t.ctx, &mldv1.GetHistoryRequest{}))(t.run)
			must(api.GetConfig(t.ctx, &mldv1.GetConfigRequest{}))(t.run)
		}},
	}
	for _, reader := range readers {
		t.measure(reader.phase, reader.read)
	}
	t.measure("all at once", func() {
		var running sync.WaitGroup
		for _, reader := range readers {
			for range together {
				running.Go(reader.read)
			}
		}
		running.Wait()
	})
}

// drain reads a list to its end.
func drain[Chunk any](stream grpc.ServerStreamingClient[Chunk], err error) error {
	for err == nil {
		_, err = stream.Recv()
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (t *trial) scrape() {
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = t.router.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
	scraper := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	request := must(http.NewRequestWithContext(t.ctx, http.MethodGet, "http://"+metricsAddress+"/metrics", nil))(t.run)
	response, err := scraper.Do(request)
	t.check(err)
	defer func() { _ = response.Body.Close() }()
	must(io.Copy(io.Discard, response.Body))(t.run)
	t.require(response.StatusCode == http.StatusOK, "a scrape gave %s", response.Status)
}
