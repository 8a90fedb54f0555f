package server_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/mld"
)

// A digest stands for a state: it is the sum of the hashes of its parts.
type digest uint64

var hashSeed = maphash.MakeSeed()

func hash[T comparable](part T) digest { return digest(maphash.Comparable(hashSeed, part)) }

// engineState reads the tables by a way that the stream does not use.
func engineState(r *enginetest.Rig) (sum digest) {
	for _, i := range r.Engine.Interfaces(r.Now, nil) {
		sum += hash(fmt.Sprint(i.Name, i.Index, i.State, i.Detail, i.Address, i.Querier, i.IsQuerier, i.Learning))
		for _, address := range r.Engine.GroupAddresses(i.Name) {
			group, _ := r.Engine.Group(r.Now, i.Name, address)
			if group.Exclude {
				sum += hash(client.Membership{Interface: i.Name, Group: address})
			}
			for _, source := range group.Sources {
				if group.Exclude != source.Forward {
					sum += hash(client.Membership{Interface: i.Name, Group: address, Source: source.Address, Excluded: group.Exclude})
				}
			}
		}
	}
	return sum
}

// replica replays one stream. It reads only when told to, and so stalls.
type replica struct {
	stream   *client.Stream
	statuses map[string]digest
	sum      digest
	synced   bool
	position int // in the history
}

func (p *replica) apply(event client.Event) {
	switch event.Kind {
	case client.Added:
		p.sum += hash(event.Membership)
	case client.Removed:
		p.sum -= hash(event.Membership)
	case client.InterfaceChanged:
		i, next := event.Status, digest(0)
		if i.State != client.StateRemoved {
			next = hashStatus(i)
		}
		p.sum += next - p.statuses[i.Name]
		p.statuses[i.Name] = next
	}
}

// catchUp reads until it holds the present state, through past ones only.
func (p *replica) catchUp(t *rapid.T, history []digest) {
	for !p.synced || p.sum != history[len(history)-1] {
		response, err := p.stream.Recv()
		check(t, err)
		switch response.Kind {
		case mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN:
			p.statuses, p.sum, p.synced = map[string]digest{}, 0, false
		case mldv1.WatchResponse_KIND_SYNCED:
			p.synced = true
		default:
			for _, event := range response.Events {
				p.apply(event)
			}
		}
		if p.synced && !response.More {
			ahead := slices.Index(history[p.position:], p.sum)
			if ahead < 0 {
				t.Fatalf("response %d gives a state that the engine has not had since state %d", response.Sequence, p.position)
			}
			p.position += ahead
		}
	}
}

// lastLink appears to end a run.
const lastLink = "lan10"

// finalView returns what the client's own view holds once lastLink has appeared.
func finalView(ctx context.Context, agent *client.Client) (sum digest) {
	_ = agent.Subscribe(ctx, client.WatchOptions{}, func(update client.Update) error { // a failure leaves sum zero
		if _, ended := update.View.Interface(lastLink); !ended {
			return nil
		}
		for status := range update.View.Interfaces() {
			sum += hashStatus(&status)
		}
		for membership := range update.View.Memberships() {
			sum += hash(membership)
		}
		return errors.New("finished")
	})
	return sum
}

func hashStatus(i *client.InterfaceStatus) digest {
	return hash(fmt.Sprint(i.Name, i.Index, i.State, i.Detail, i.Address, i.Querier, i.IsQuerier, i.Learning))
}

func randomInput(t *rapid.T, r *enginetest.Rig) {
	index := rapid.IntRange(1, 3).Draw(t, "link")
	link := enginetest.Link(index, []string{"eth0", "lan0", "lan1"}[index-1])
	group := enginetest.Group(rapid.IntRange(0, 2).Draw(t, "group"))
	switch rapid.SampledFrom(strings.Fields("record record record wait up up flood query down waiting delete")).Draw(t, "input") {
	case "record":
		sources := rapid.SliceOfN(rapid.Map(rapid.IntRange(1, 4), enginetest.Source), 0, 3).Draw(t, "sources")
		r.Report(index, mld.RecordType(rapid.IntRange(1, 6).Draw(t, "type")), group, sources...)
		return
	case "wait":
		r.Wait(rapid.SampledFrom([]time.Duration{time.Second, 2 * time.Second, time.Minute, 260 * time.Second}).Draw(t, "wait"))
		return
	case "flood": // more than a message holds, and than flow control lets through
		for _, kind := range []mld.RecordType{mld.Allow, mld.IsExclude} {
			report := mld.Message{Type: mld.ReportV2}
			for n := range 3 {
				record := mld.Record{Type: kind, Group: enginetest.Group(10 + n)}
				for s := 0; s < 700 && kind == mld.Allow; s++ {
					record.Sources = append(record.Sources, enginetest.Source(s))
				}
				report.Records = append(report.Records, record)
			}
			r.Hear(index, enginetest.Host, report)
		}
		r.DeleteLink(index)
	case "query":
		r.Hear(index, netip.MustParseAddr("fe80::1"), mld.DefaultTimers().Query(mld.V2, group))
		return
	case "down":
		link.Problem = "no carrier"
	case "waiting":
		link.Addresses = nil
	case "delete":
		r.DeleteLink(index)
		return
	}
	r.SetLink(link)
}

func TestReplayedEventsAlwaysEqualAStateOfTheEngine(t *testing.T) {
	for name, value := range map[string]string{"rapid.seed": "1", "rapid.checks": "30", "rapid.nofailfile": "true"} {
		if f := flag.Lookup(name); f.Value.String() == f.DefValue { // the command line wins
			check(t, f.Value.Set(value))
		}
	}
	var resyncs uint64
	rapid.Check(t, func(t *rapid.T) {
		backlog := rapid.SampledFrom([]int{1, 20, 1 << 18}).Draw(t, "backlog")
		r := enginetest.New(func(c *config.Config) { c.API.MaxBacklog = backlog })
		history := []digest{engineState(r)}
		r.AfterInput = func() { history = append(history, engineState(r)) }
		s := serve(t, r)
		defer s.stop()
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()

		views := make(chan digest, 1)
		go func() { views <- finalView(ctx, s.Client) }()
		var replicas []*replica
		for step := range 30 {
			// No two links then share a deadline, so each input makes one batch at most.
			r.Wait(1)
			randomInput(t, r)
			switch n := rapid.IntRange(0, 15).Draw(t, "subscriber"); {
			case step == 0 || n == 7:
				stream, err := s.Watch(ctx, client.WatchOptions{})
				check(t, err)
				replicas = append(replicas, &replica{stream: stream})
				replicas[0].catchUp(t, history)
			case n < len(replicas) && step%3 == 0:
				replicas[n].catchUp(t, history)
			}
		}
		r.SetLink(enginetest.Link(9, "lan9")) // a new state, so that all is read
		for _, p := range replicas {
			p.catchUp(t, history)
		}
		r.Wait(260 * time.Second) // a view puts off removals while a link is learning
		r.Report(1, mld.IsExclude, enginetest.Group(0))
		r.SetLink(enginetest.Link(10, lastLink))
		if <-views != history[len(history)-1] {
			t.Fatal("the client's view is not the engine's state")
		}
		resyncs += r.Hub.Statistics().Resyncs
	})
	if resyncs == 0 {
		t.Error("no subscriber ever fell behind")
	}
}
