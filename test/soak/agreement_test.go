//go:build guest

package soak_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"os"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/mld-agent/mld-agent/test/harness"
)

type set = map[string]bool

// wanted is what the hosts ask for and the policy permits, as a subscriber names it.
func (w *world) wanted() set {
	entries := set{}
	for _, l := range w.lans {
		for group, j := range l.joins {
			if group != w.denied {
				addEntries(entries, l.router.Name, group, j.exclude, j.source)
			}
		}
	}
	return entries
}

func addEntries(entries set, name, group string, exclude bool, listed ...string) {
	suffix := ""
	if exclude {
		entries[fmt.Sprintf("%s (*, %s)", name, group)], suffix = true, " excluded"
	}
	for _, source := range listed {
		if source != "" {
			entries[fmt.Sprintf("%s (%s, %s)%s", name, source, group, suffix)] = true
		}
	}
}

func (w *world) wantedOutputs() set {
	outputs := set{}
	for _, l := range w.lans {
		for group, j := range l.joins {
			for _, source := range sources {
				if group != w.denied && group != steadyGroup && (source == j.source) != j.exclude {
					outputs[fmt.Sprintf("(%s, %s) to %s", source, group, l.router.Name)] = true
				}
			}
		}
	}
	return outputs
}

func (w *world) agentEntries() set {
	var shown struct {
		Groups []struct {
			Interface, Group, Mode string
			Sources                []struct {
				Address string
				Forward bool
			}
		}
	}
	harness.Check(w.t, json.Unmarshal([]byte(w.agent.CLI("show", "groups", "--json", "--group", "ff10::/12")), &shown))
	entries := set{}
	for _, g := range shown.Groups {
		var listed []string
		for _, source := range g.Sources {
			if source.Forward == (g.Mode == "include") {
				listed = append(listed, source.Address)
			}
		}
		addEntries(entries, g.Interface, g.Group, g.Mode == "exclude", listed...)
	}
	return entries
}

// kernelOutputs reads the kernel's own table, not the agent's account of it.
func (w *world) kernelOutputs() set {
	names, outputs := map[string]string{}, set{}
	for _, row := range w.procRows("ip6_mr_vif") {
		names[row[0]] = row[1]
	}
	for _, row := range w.procRows("ip6_mr_cache") {
		for _, output := range row[min(6, len(row)):] {
			slot, _, _ := strings.Cut(output, ":")
			outputs[fmt.Sprintf("(%v, %v) to %s", netip.MustParseAddr(row[1]), netip.MustParseAddr(row[0]), names[slot])] = true
		}
	}
	return outputs
}

func (w *world) procRows(file string) (rows [][]string) {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/net/%s", w.agent.Pid(), file))
	harness.Check(w.t, err)
	for line := range strings.Lines(string(text)) {
		rows = append(rows, strings.Fields(line))
	}
	return rows[1:]
}

func (w *world) waitAgreement() {
	w.t.Helper()
	for _, s := range w.subscribers {
		s.stalled.Store(false)
	}
	w.waitNoComplaint(func() string {
		wanted := w.wanted()
		for n, s := range w.subscribers {
			s.mu.Lock()
			view := maps.Clone(s.view)
			s.mu.Unlock()
			if !maps.Equal(wanted, view) {
				return fmt.Sprintf("subscriber %d differs from the hosts:\n%s", n, cmp.Diff(wanted, view))
			}
		}
		if diff := cmp.Diff(w.wantedOutputs(), w.kernelOutputs()); diff != "" {
			return "the kernel differs from the hosts:\n" + diff
		}
		if diff := cmp.Diff(wanted, w.agentEntries()); diff != "" {
			return "the agent differs from the hosts:\n" + diff
		}
		return ""
	})
}

// waitNoComplaint is harness.Eventually for a costly check that can say what is wrong.
func (w *world) waitNoComplaint(check func() string) {
	w.t.Helper()
	for start := time.Now(); ; time.Sleep(200 * time.Millisecond) {
		complaint := check()
		if complaint == "" {
			return
		}
		if time.Since(start) > harness.Patience {
			w.t.Fatal(complaint)
		}
	}
}

type usage struct{ goroutines, descriptors int }

func (w *world) waitUsage(before usage) {
	w.t.Helper()
	w.waitNoComplaint(func() string {
		if now := w.usage(); now.goroutines > before.goroutines || now.descriptors > before.descriptors {
			return fmt.Sprintf("the agent uses %+v, and used %+v before", now, before)
		}
		return ""
	})
}

func (w *world) usage() usage {
	dial := func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = w.router.Do(func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
	scraper := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, Timeout: harness.Patience}
	request, err := http.NewRequestWithContext(w.t.Context(), http.MethodGet, "http://"+metricsAddress+"/metrics", nil)
	harness.Check(w.t, err)
	response, err := scraper.Do(request)
	harness.Check(w.t, err)
	defer func() { _ = response.Body.Close() }()
	page, err := io.ReadAll(response.Body)
	harness.Check(w.t, err)
	gauge := func(name string) int {
		match := regexp.MustCompile(`(?m)^` + name + ` (\d+)$`).FindSubmatch(page)
		if match == nil {
			w.t.Fatalf("the metrics lack %s", name)
		}
		value, err := strconv.Atoi(string(match[1]))
		harness.Check(w.t, err)
		return value
	}
	return usage{goroutines: gauge("go_goroutines"), descriptors: gauge("process_open_fds")}
}
