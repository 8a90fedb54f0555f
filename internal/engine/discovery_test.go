package engine_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/engine/enginetest"
	"github.com/mld-agent/mld-agent/internal/linux/links"
	"github.com/mld-agent/mld-agent/internal/mld"
)

var advertising = on("lan0", func(i *config.Interface) { i.Discovery = new(true) })

// take returns the messages of one type, and forgets all that were sent.
func (r hostRig) take(kind mld.Type) []enginetest.Sent {
	sent := slices.DeleteFunc(r.Ports.Sent, func(s enginetest.Sent) bool { return s.Type != kind })
	r.Ports.Sent = nil
	return sent
}

func TestAdvertisementsStartQuicklyAndThenKeepTheInterval(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, advertising)
	r.Wait(time.Hour)
	sent, last := r.take(mld.Advertisement), time.Duration(0)
	equal(t, len(sent) > 175, true)
	for n, s := range sent {
		low, high := 19500*time.Millisecond, 20500*time.Millisecond
		if n < 3 {
			low, high = 0, 2*time.Second
		}
		if gap := s.At - last; gap < low || gap > high || s.Index != lan0 {
			t.Fatalf("advertisement %d left link %d after %v", n, s.Index, gap)
		}
		last = s.At
	}
	equal(t, sent[0].Target().String(), "ff02::6a")
	if got, want := sent[0].Append(nil), []byte{151, 20, 0, 0, 0, 125, 0, 2}; !bytes.Equal(got, want) {
		t.Errorf("got %v, want %v (RFC 4286 §3.2)", got, want)
	}
}

func TestSolicitationsShareOneAnswer(t *testing.T) {
	r := newHostRig(t)
	reconfigure(r.Rig, advertising)
	r.Wait(10 * time.Second)
	r.take(mld.Advertisement)
	for range 50 {
		r.Hear(lan0, querier, mld.Message{Type: mld.Solicitation})
		r.Hear(lan1, querier, mld.Message{Type: mld.Solicitation})
	}
	r.Wait(2 * time.Second)
	equal(t, len(r.take(mld.Advertisement)), 1)

	for range 10000 {
		r.Hear(lan0, querier, mld.Message{Type: mld.Solicitation})
		r.Wait(time.Millisecond)
	}
	if n := len(r.take(mld.Advertisement)); n < 5 || n > 100 {
		t.Errorf("%d answers in 10 s, want one every 0.1 to 2 s", n)
	}
}

func TestAdvertisementsEnd(t *testing.T) {
	for name, c := range map[string]struct {
		end          func(hostRig)
		terminations int
	}{
		"turned off":   {func(r hostRig) { reconfigure(r.Rig) }, 1},
		"now upstream": {func(r hostRig) { reconfigure(r.Rig, advertising, upstream("lan0")) }, 1},
		"agent stops":  {func(r hostRig) { r.Engine.LeaveAll(r.Now) }, 1},
		"address lost": {func(r hostRig) { r.SetLink(links.Link{Index: lan0, Name: "lan0"}) }, 0},
		"link lost":    {func(r hostRig) { r.DeleteLink(lan0) }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			r := newHostRig(t)
			reconfigure(r.Rig, advertising)
			r.Wait(time.Minute)
			c.end(r)
			equal(t, len(r.take(mld.Termination)), c.terminations)
			r.Wait(time.Minute)
			equal(t, len(r.take(mld.Advertisement)), 0)
		})
	}
}
