package bench

import (
	"net/netip"
	"os/exec"
	"slices"
	"time"

	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/wire"
)

// The default limits, and what it takes to go beyond the default budget for all state.
const (
	maxGroups, maxSources = 65536, 1024
	maxSubscribers        = 128
	linksToFillBudget     = 24   // of maxGroups groups each
	groupsToFillBudget    = 6400 // of maxSources sources each
	recordsPerReport      = 72   // of those without sources, in an Ethernet frame
)

var (
	fullTable  = load.Listeners{Groups: maxGroups}
	fullGroups = load.Listeners{Groups: groupsToFillBudget, Sources: maxSources}
)

// worstWorks holds the worst input that is known for each way into the agent's loop.
func worstWorks() []Work {
	const quickStart = "startup-query-count: 1, query-max-response-time: 1s" // fast leave waits for learning to end
	oneLink, proxy, manyLinks := setting{busyLinks: 1}, setting{busyLinks: 1, proxy: true}, setting{busyLinks: linksToFillBudget}
	immediate := setting{busyLinks: 1, defaults: "immediate-leave: true"}
	return []Work{
		oneLink.work("nothing", func(t *trial) { t.measure("idle", func() { t.sleep(2 * time.Second) }) }),
		setting{busyLinks: 1, defaults: "fast-leave: true, " + quickStart}.work("fast-leave", leavesAmongListeners),
		oneLink.work("sources", losesFullGroups(0)),
		proxy.work("sources,proxy", losesFullGroups(maxSubscribers-2)),
		oneLink.work("source-changes", changesFullGroups),
		immediate.work("source-changes,immediate", changesFullGroups),
		oneLink.work("filler,hosts=1", goesOnFilling(1)),
		oneLink.work("filler,hosts=many", goesOnFilling(2*maxGroups)),
		manyLinks.work("leave", leavesAll),
		setting{busyLinks: linksToFillBudget, defaults: "query-interval: 6s, query-max-response-time: 1s"}.work("expiry", letsAllExpire),
		manyLinks.work("querier", flapsQuerier),
		oneLink.work("jumbo", sendsLargestPackets),
		immediate.work("jumbo,immediate", sendsLargestPackets),
		oneLink.work("addresses", changesAddresses),
		setting{busyLinks: 400}.work("links", flapsLinks),
		proxy.work("upstream", queriesUpstream),
		setting{busyLinks: 4}.work("snapshots", stallsSnapshots),
		manyLinks.work("clear", clearsAll),
		manyLinks.work("reload", reloadsAll),
		setting{busyLinks: linksToFillBudget, proxy: true}.work("reload,proxy", reloadsAll),
		proxy.work("joins", closesJoinStreams),
		proxy.work("joins,sources", sharesOneGroup),
		setting{busyLinks: 4, proxy: true, defaults: "explicit-tracking: true"}.work("readers", readsAllAtOnce),
	}
}

// fill feeds the reports of some listeners to each busy link, which must then hold so many groups together.
func (t *trial) fill(listeners load.Listeners, atLeast int) {
	reports := must(listeners.Reports())(t.run)
	t.measure("fill", func() { t.feedAll(reports) })
	held := t.groups()
	t.require(held >= atLeast, "it holds only %d groups", held)
	t.record("groups held", "", float64(held))
}

// fillBudget fills it with groups from any source, which cost a proxy more.
func (t *trial) fillBudget() {
	if t.proxy {
		t.fill(fullTable, 300_000)
	} else {
		t.fill(fullTable, 1_000_000)
	}
}

// reportsOf returns reports that hold a record without sources for each of the listeners' groups.
func reportsOf(l load.Listeners, recordType uint8, perReport int) (reports []wire.Message) {
	records := make([]wire.Record, l.Groups)
	for n := range records {
		records[n] = wire.Record{Type: recordType, Group: l.Group(l.First + n)}
	}
	for chunk := range slices.Chunk(records, perReport) {
		reports = append(reports, wire.NewReportV2(load.Host(0), chunk...))
	}
	return reports
}

func sourceList(count int) []netip.Addr {
	sources := make([]netip.Addr, count)
	for n := range sources {
		sources[n] = tester.Source(n + 1)
	}
	return sources
}

// leavesAmongListeners has a host leave a full group again and again, while many others want one of its sources.
func leavesAmongListeners(t *trial) {
	const listeners = 40_000
	full := load.Listeners{Groups: 1, Sources: maxSources}
	group, joins := full.Group(0), make([]wire.Message, listeners)
	for n := range joins {
		joins[n] = wire.NewReportV2(load.Host(1+n), wire.Record{Type: wire.Allow, Group: group, Sources: sourceList(1)})
	}
	packets := slices.Concat(t.encode(joins...), must(full.Reports())(t.run))
	t.sleep(2 * time.Second) // for learning to end
	t.measure("fill", func() { t.feedAll(packets) })
	leaves := slices.Repeat([]wire.Record{{Type: wire.ToIn, Group: group}}, recordsPerReport)
	t.measure("leave", func() {
		t.send(firstBusyLink, wire.NewReportV2(load.Host(1), leaves...), wire.NewReportV2(load.Host(0), leaves...))
	})
}

// losesFullGroups has one host fill the budget, and takes its link down. One subscriber watches an
// unrelated group, and some stop reading in the middle of a snapshot.
func losesFullGroups(stalled int) func(*trial) {
	return func(t *trial) {
		t.fill(fullGroups, 1000)
		t.measure("watch", func() {
			t.watch(client.WatchOptions{Groups: []netip.Prefix{netip.MustParsePrefix("ff15::1/128")}})
			t.stallSubscribers(stalled)
		})
		t.measure("link down", func() {
			t.check(t.near[firstBusyLink].SetDown())
			t.awaitEmpty()
			t.sleep(2 * time.Second) // for what the agent frees and reports afterwards
		})
	}
}

// changesFullGroups sends small records that each concern all the sources of a group.
func changesFullGroups(t *trial) {
	full := load.Listeners{Groups: 4096, Sources: maxSources}
	t.fill(full, full.Groups)
	t.measure("leave", func() {
		t.send(firstBusyLink, reportsOf(full, wire.ToIn, recordsPerReport)...)
		t.sleep(4 * time.Second)
	})
}

// goesOnFilling sends groups for which a full table has no room, faster than the agent can read them.
func goesOnFilling(hosts int) func(*trial) {
	return func(t *trial) {
		const rate, seconds = 50_000, 2
		filler := load.Listeners{Groups: maxGroups, Hosts: hosts}
		if hosts > 1 {
			filler.PerReport = 1
		}
		t.fill(filler, maxGroups)
		more := must(load.Listeners{First: maxGroups, Groups: 8 * maxGroups, Hosts: hosts}.Reports())(t.run)
		t.measure("flood", func() { t.check(t.sender.Pace(t.ctx, t.far[firstBusyLink].Index, more, seconds*rate, rate)) })
	}
}

// leavesAll watches the first seconds of the queries, which their pacing spreads over a minute.
func leavesAll(t *trial) {
	t.fillBudget()
	leaves := must(fullTable.Leaves())(t.run)
	t.measure("leave", func() {
		t.feedAll(leaves)
		t.sleep(4 * time.Second)
	})
}

// letsAllExpire refreshes the groups first. That is quicker than learning, and so brings their timeouts closer together.
func letsAllExpire(t *trial) {
	t.fillBudget()
	t.feedAll(must(fullTable.Reports())(t.run))
	t.measure("expiry", t.awaitEmpty)
}

// flapsQuerier has a rival come with the longest timers, change to the shortest, and fall silent.
func flapsQuerier(t *trial) {
	t.fillBudget()
	slow, quick := wire.NewQueryV2(tester.Lower, wire.General, 30*time.Second), wire.NewQueryV2(tester.Lower, wire.General, 100*time.Millisecond)
	slow.QRV, slow.QQIC, quick.QRV, quick.QQIC = 7, 255, 1, 1
	queries := slices.Repeat(t.encode(slow, quick), 50)
	t.measure("flaps", func() {
		for range 3 {
			t.feedAll(queries)
			t.sleep(1500 * time.Millisecond)
		}
	})
}

// sendsLargestPackets uses the greatest MTU that IPv6 has without jumbograms.
func sendsLargestPackets(t *trial) {
	const mtu, records, sources = 65535, 3270, 4090
	t.check(t.near[firstBusyLink].SetMTU(mtu))
	t.check(t.far[firstBusyLink].SetMTU(mtu))
	full, list := load.Listeners{Groups: records, Sources: maxSources}, sourceList(sources)
	slices.Reverse(list)
	var long []wire.Message
	for n := range full.Groups / 3 {
		var three []wire.Record
		for k := range 3 {
			three = append(three, wire.Record{Type: wire.Allow, Group: full.Group(3*n + k), Sources: list[:maxSources]})
		}
		long = append(long, wire.NewReportV2(load.Host(0), three...))
	}
	groups, longLists := t.encode(reportsOf(load.Listeners{Groups: 10 * records}, wire.ToEx, records)...), t.encode(long...)
	t.measure("groups", func() { t.feedAll(groups) })
	t.measure("sources", func() { t.feedAll(longLists) })
	t.require(t.groups() == 11*records, "it holds %d groups", t.groups())
	tooLong := slices.Repeat(t.encode(
		wire.NewReportV2(load.Host(1), wire.Record{Type: wire.ToIn, Group: full.Group(0), Sources: list}),
		wire.NewQueryV2(tester.Higher, full.Group(1), time.Second, list...)), 50)
	t.measure("too many", func() { t.feedAll(tooLong) })
	t.measure("leave", func() {
		t.send(firstBusyLink, reportsOf(full, wire.ToIn, records)...)
		t.sleep(4 * time.Second)
	})
}

// flapsLinks takes the carrier from all busy links in one request, and gives it back.
func flapsLinks(t *trial) {
	listeners := load.Listeners{Groups: groupsPerLink}
	t.fill(listeners, t.busyLinks*groupsPerLink)
	for _, spared := range t.far[:firstBusyLink] {
		t.check(t.hosts.Netlink.LinkSetGroup(spared.Link(), 1))
	}
	set := func(state string, up int) {
		t.check(must(t.hosts.Start(exec.Command("ip", "link", "set", "group", "0", state)))(t.run).Wait())
		t.await("the links to go "+state, func() bool {
			t.sleep(200 * time.Millisecond) // listing hundreds of interfaces is a load of its own
			return t.linksUp() == up
		})
	}
	t.measure("down", func() { set("down", firstBusyLink) })
	t.measure("up", func() { set("up", len(t.near)) })
}

// changesAddresses gives a link with a full table ever lower addresses to send from.
func changesAddresses(t *trial) {
	const addresses = 1000
	t.fill(fullTable, maxGroups)
	t.measure("add", func() {
		for n := range addresses {
			t.check(t.near[firstBusyLink].AddAddress(netip.PrefixFrom(load.Host(addresses-n), 64)))
			if n == 0 {
				t.check(t.near[firstBusyLink].RemoveAddress(netip.PrefixFrom(tester.DeviceAddress, 64)))
			}
		}
	})
}

// queriesUpstream has a proxy answer for a full table at once, fall back to MLDv1, and lose and regain its upstream.
func queriesUpstream(t *trial) {
	t.fill(load.Listeners{Groups: 60_000}, 60_000)
	for _, step := range []struct {
		phase string
		query wire.Message
	}{
		{"MLDv2 query", wire.NewQueryV2(tester.Lower, wire.General, time.Millisecond)},
		{"MLDv1 query", wire.NewQueryV1(tester.Lower, wire.General, time.Millisecond)},
	} {
		t.measure(step.phase, func() {
			for range 4 {
				t.send(upstreamLink, step.query)
				t.sleep(500 * time.Millisecond)
			}
		})
	}
	t.measure("flap", func() {
		t.check(t.far[upstreamLink].SetDown())
		t.await("the upstream to go", func() bool { return t.linksUp() < len(t.near) })
		t.check(t.far[upstreamLink].SetUp())
		t.await("the upstream to return", func() bool { return t.linksUp() == len(t.near) })
		t.sleep(time.Second)
	})
}
