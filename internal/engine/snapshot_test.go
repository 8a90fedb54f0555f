package engine_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
	"github.com/mld-agent/mld-agent/internal/mld"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

// slowReader is a subscriber that takes one message at a time, and keeps the view that it is told.
type slowReader struct {
	t        *testing.T
	messages chan hub.Message
	view     map[string]bool
	synced   bool
}

func subscribeSlowly(t *testing.T, r *enginetest.Rig) *slowReader {
	s := &slowReader{t: t, messages: make(chan hub.Message), view: map[string]bool{}}
	go func() {
		_ = r.Hub.Stream(t.Context(), hub.Publisher{Loop: r, State: r.Engine}, hub.Request{Heartbeat: time.Hour}, func(m *hub.Message) error {
			select {
			case s.messages <- hub.Message{Kind: m.Kind, Events: slices.Clone(m.Events)}:
			case <-t.Context().Done():
			}
			return t.Context().Err()
		})
	}()
	s.read() // the stream then takes its snapshot
	synctest.Wait()
	return s
}

func entryKey(name string, c *notify.Change) string {
	return fmt.Sprint(name, c.Group, c.Source, c.Excluded)
}

// read takes a message, if one is waiting.
func (s *slowReader) read() bool {
	synctest.Wait()
	select {
	case m := <-s.messages:
		if m.Kind == hub.SnapshotBegin && len(s.view) > 0 {
			s.t.Fatal("the subscriber had to start over")
		}
		s.synced = s.synced || m.Kind == hub.Synced
		for _, event := range m.Events {
			s.apply(event)
		}
		synctest.Wait()
		return true
	default:
		return false
	}
}

func (s *slowReader) apply(event hub.Event) {
	if event.Status != nil {
		if event.Status.State != notify.Up && slices.ContainsFunc(slices.Collect(maps.Keys(s.view)), func(key string) bool { return strings.HasPrefix(key, event.Interface) }) {
			s.t.Fatalf("%s is %v before its groups are withdrawn", event.Interface, event.Status.State)
		}
		return
	}
	key := entryKey(event.Interface, event.Change)
	if s.view[key] == (event.Change.Op == notify.Add) {
		s.t.Fatalf("the event %+v is redundant", *event.Change)
	}
	if s.view[key] = true; event.Change.Op == notify.Remove {
		delete(s.view, key)
	}
}

func stateOf(r *enginetest.Rig) map[string]bool {
	state := map[string]bool{}
	for _, status := range r.Engine.Statuses() {
		entries, _ := r.Engine.Entries(status.Name, 0, math.MaxInt, func(netip.Addr) bool { return true })
		for n := range entries {
			state[entryKey(status.Name, &entries[n])] = true
		}
	}
	return state
}

// Whatever happens while a snapshot is read, it is of its first instant, and the changes lead on from there.
func TestASnapshotIsOfOneInstantHoweverSlowlyItIsRead(t *testing.T) {
	const groups = 7000
	for seed := range uint64(6) {
		synctest.Test(t, func(t *testing.T) {
			r, random := enginetest.New(), rand.New(rand.NewPCG(seed, 14))
			for index := 1; index <= 2; index++ {
				r.SetLink(link(index, fmt.Sprint("lan", index)))
				r.Fill(index, groups)
			}
			disturb := func() {
				index := 1 + random.IntN(2)
				name := fmt.Sprint("lan", index)
				switch random.IntN(6) {
				case 0:
					r.DeleteLink(index)
					r.SetLink(link(index, name))
				case 1:
					r.Engine.ClearGroups(r.Now, name, nil)
				case 2:
					r.Fill(index, random.IntN(groups))
				default:
					for range 200 {
						r.Report(index, mld.RecordType(1+random.IntN(6)), enginetest.Group(random.IntN(2*groups)), source(random.IntN(3)))
					}
					r.Now = r.Now.Add(time.Second)
				}
				r.Engine.Advance(r.Now)
			}
			atFirst, reader := stateOf(r), subscribeSlowly(t, r)
			for !reader.synced {
				disturb()
				reader.read()
			}
			equal(t, maps.Equal(reader.view, atFirst), true)
			for reader.read() {
			}
			equal(t, maps.Equal(reader.view, stateOf(r)), true)
		})
	}
}
