package bench

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/load"
	"github.com/mld-agent/mld-agent/internal/lab/conformance/tester"
	"github.com/mld-agent/mld-agent/internal/lab/launcher"
	"github.com/mld-agent/mld-agent/internal/lab/netlab"
)

// roomyLimits raise the agent's limits, so that each work could run at ten times its size.
var roomyLimits = []string{"--max-groups=1100000", "--max-group-sources=10000", "--max-routes=110000"}

// lab is an agent on any number of links. It serves the works that compare the agent with no other
// router.
type lab struct {
	process
	router, hosts *netlab.Namespace
	near, far     []*netlab.Interface // lan0 and so on: the router's ends, and the hosts'
	sender        *load.Socket
	agent         *launcher.Agent
	client        *client.Client
	configFile    string
}

func (r *run) newNamespace() *netlab.Namespace {
	ns := must(netlab.NewNamespace())(r)
	r.atEnd(ns.Close)
	return ns
}

// newLab makes the links itself, because netlab.Connect would wait for each in turn.
func (r *run) newLab(links int) *lab {
	l := &lab{process: process{run: r}, router: r.newNamespace(), hosts: r.newNamespace()}
	r.check(l.hosts.Sysctl("net/ipv6/conf/default/disable_ipv6", "1")) // the hosts are only packets
	for n := range links {
		veth := netlink.NewVeth(netlink.NewLinkAttrs())
		veth.Name, veth.PeerName, veth.PeerNamespace = linkName(n), linkName(n), netlink.NsFd(l.hosts.Fd())
		veth.NumTxQueues, veth.NumRxQueues = 1, 1
		r.check(l.router.Netlink.LinkAdd(veth))
		near, far := must(l.router.Interface(veth.Name))(r), must(l.hosts.Interface(veth.Name))(r)
		r.check(errors.Join(far.SetUp(), near.SetUp(), near.AddAddress(netip.PrefixFrom(tester.DeviceAddress, 64))))
		l.near, l.far = append(l.near, near), append(l.far, far)
	}
	l.sender = r.newSender(l.hosts)
	return l
}

func linkName(n int) string { return fmt.Sprint("lan", n) }

// start runs the agent with a config file and roomy limits, and returns once all links are up.
func (l *lab) start(config string, flags ...string) {
	l.startWithinDefaults(config, slices.Concat(roomyLimits, flags)...)
}

// startWithinDefaults is start without the raised limits.
func (l *lab) startWithinDefaults(config string, flags ...string) {
	dir := must(os.MkdirTemp("", "mld"))(l.run)
	l.atEnd(func() { _ = os.RemoveAll(dir) })
	l.configFile = filepath.Join(dir, "config.yaml")
	l.writeConfig(config)
	flags = slices.Concat([]string{"--config=" + l.configFile}, flags)
	started := must(launcher.Start(l.ctx, l.router, launcher.Options{Binary: l.binary, Flags: flags, Patience: runPatience}))(l.run)
	l.atEnd(func() {
		_ = started.Stop(time.Minute)
		started.Close()
	})
	l.agent, l.pid = started, started.Pid()
	l.client = l.connect()
	l.await("the agent's links", func() bool {
		select {
		case <-started.Done():
			l.check(started.WithLog(errors.New("mld-agent ended")))
		default:
		}
		return l.linksUp() == len(l.near)
	})
}

func (l *lab) writeConfig(config string) { l.check(os.WriteFile(l.configFile, []byte(config), 0o600)) }

func (l *lab) linksUp() int {
	return l.sumInterfaces(func(i *mldv1.Interface) int {
		if i.GetStatus().GetState() == mldv1.InterfaceStatus_STATE_UP {
			return 1
		}
		return 0
	})
}

func (l *lab) connect() *client.Client {
	c := must(client.New(l.agent.Socket))(l.run)
	l.atEnd(func() { _ = c.Close() })
	return c
}

// sumInterfaces sums something over the interfaces. It gives -1 if the agent does not answer.
func (l *lab) sumInterfaces(of func(*mldv1.Interface) int) (sum int) {
	stream, err := l.client.API().ListInterfaces(l.ctx, &mldv1.ListInterfacesRequest{})
	for err == nil {
		var chunk *mldv1.ListInterfacesResponse
		chunk, err = stream.Recv()
		for _, i := range chunk.GetInterfaces() {
			sum += of(i)
		}
	}
	if !errors.Is(err, io.EOF) {
		return -1
	}
	return sum
}

func (l *lab) groups() int {
	return l.sumInterfaces(func(i *mldv1.Interface) int { return int(i.GetGroups()) })
}

// awaitGroups requires that the agent comes to hold so many groups, and has lost no packet.
func (l *lab) awaitGroups(want int) {
	l.await(fmt.Sprint(want, " groups"), func() bool { return l.groups() == want })
	l.require(l.drops() == 0, "it lost packets")
}

func (l *lab) statistics() *mldv1.GetStatisticsResponse {
	return must(l.client.API().GetStatistics(l.ctx, &mldv1.GetStatisticsRequest{}))(l.run)
}

func (l *lab) drops() (sum int) {
	for _, i := range l.statistics().GetInterfaces() {
		sum += int(i.GetKernelDrops())
	}
	return sum
}

// report sends packets on a link at a rate that the agent can take.
func (l *lab) report(link int, packets [][]byte) {
	const rate = 2000
	l.check(l.sender.Pace(l.ctx, l.far[link].Index, packets, len(packets), rate))
}

// watch subscribes through a connection of its own, and returns after the snapshot with its number of entries.
func (l *lab) watch(options client.WatchOptions) (stream *client.Stream, entries int) {
	stream = must(l.connect().Watch(l.ctx, options))(l.run)
	for {
		response := must(stream.Recv())(l.run)
		if response.Kind == mldv1.WatchResponse_KIND_SYNCED {
			return stream, entries
		}
		for _, event := range response.Events {
			if event.Kind == client.Added {
				entries++
			}
		}
	}
}

// follow passes the next count joins and leaves to handle. The stream must not start over.
func (l *lab) follow(stream *client.Stream, count int, handle func(client.Event)) {
	for count > 0 {
		response := must(stream.Recv())(l.run)
		l.require(response.Kind != mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN, "a subscriber fell behind")
		for _, event := range response.Events {
			if event.Kind == client.Added || event.Kind == client.Removed {
				handle(event)
				count--
			}
		}
	}
}

// listen passes what the router sends to handle, on a goroutine of its own, until the run ends.
func (r *run) listen(ns *netlab.Namespace, handle func(ifindex int, packet []byte)) {
	receiver := must(load.NewReceiver(ns))(r)
	r.atEnd(receiver.Close)
	r.tasks.Go(func() { r.check(receiver.Receive(r.ctx, handle)) })
}
