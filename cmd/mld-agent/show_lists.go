package main

import (
	"context"
	"fmt"
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func showGroups(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListGroups(ctx, &mldv1.ListGroupsRequest{Interfaces: r.interfaces, GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	return listing[*mldv1.Group]{
		key:    "groups",
		header: groupColumns.cells(r.detail),
		rows:   func(table *textTable, g *mldv1.Group) { groupCellsFromAPI(g).addRows(table, r.detail) },
		object: groupObject,
		keep: func(g *mldv1.Group) bool {
			return narrowSources(r.sources, g.GetMode(), &g.Sources, (*mldv1.Source).GetAddress)
		},
	}.print(r, streamItems(stream, (*mldv1.ListGroupsResponse).GetGroups))
}

func groupObject(g *mldv1.Group) any {
	type source struct {
		Address   string  `json:"address"`
		Forward   bool    `json:"forward"`
		ExpiresIn float64 `json:"expires_in_seconds,omitempty"`
		Static    bool    `json:"static,omitempty"`
	}
	sources := make([]source, 0, len(g.GetSources()))
	for _, s := range g.GetSources() {
		sources = append(sources, source{s.GetAddress(), s.GetForward(), jsonSeconds(s.GetExpiresIn()), s.GetStatic()})
	}
	var expiresIn *float64
	if !g.GetStatic() {
		expiresIn = new(jsonSeconds(g.GetExpiresIn()))
	}
	return struct {
		Interface    string   `json:"interface"`
		Group        string   `json:"group"`
		Mode         string   `json:"mode"`
		Sources      []source `json:"sources"`
		Uptime       float64  `json:"uptime_seconds"`
		ExpiresIn    *float64 `json:"expires_in_seconds,omitempty"`
		Version      uint32   `json:"version"`
		LastReporter string   `json:"last_reporter"`
		Static       bool     `json:"static,omitempty"`
	}{
		g.GetInterface(), g.GetGroup(), filterModeWord(g.GetMode()), sources,
		jsonSeconds(g.GetUptime()), expiresIn, g.GetVersion(), g.GetLastReporter(), g.GetStatic(),
	}
}

func showListeners(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListListeners(ctx, &mldv1.ListListenersRequest{Interfaces: r.interfaces, GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	return listing[*mldv1.Listener]{
		key:    "listeners",
		header: listenerColumns.cells(r.detail),
		rows:   func(table *textTable, l *mldv1.Listener) { addListenerRows(table, l, r.detail) },
		object: listenerObject,
		keep: func(l *mldv1.Listener) bool {
			return r.hosts.selects(l.GetAddress()) && narrowSources(r.sources, l.GetMode(), &l.Sources, itself)
		},
	}.print(r, streamItems(stream, (*mldv1.ListListenersResponse).GetListeners))
}

var listenerColumns = columns{
	brief:  []any{"INTERFACE", "GROUP", "LISTENER", "SOURCE"},
	detail: []any{"UPTIME", "EXPIRES", "MLD"},
}

func addListenerRows(table *textTable, l *mldv1.Listener, detail bool) {
	for _, source := range filterCells(l.GetMode(), l.GetSources()) {
		table.row(columns{
			brief:  []any{l.GetInterface(), l.GetGroup(), l.GetAddress(), source},
			detail: []any{durationCell(l.GetUptime()), durationCell(l.GetExpiresIn()), versionCell(l.GetVersion())},
		}.cells(detail)...)
	}
}

func itself(address string) string { return address }

func listenerObject(l *mldv1.Listener) any {
	return struct {
		Interface string   `json:"interface"`
		Group     string   `json:"group"`
		Address   string   `json:"address"`
		Mode      string   `json:"mode"`
		Sources   []string `json:"sources"`
		Uptime    float64  `json:"uptime_seconds"`
		ExpiresIn float64  `json:"expires_in_seconds"`
		Version   uint32   `json:"version"`
	}{
		l.GetInterface(), l.GetGroup(), l.GetAddress(), filterModeWord(l.GetMode()), append([]string{}, l.GetSources()...),
		jsonSeconds(l.GetUptime()), jsonSeconds(l.GetExpiresIn()), l.GetVersion(),
	}
}

func showJoins(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListJoins(ctx, &mldv1.ListJoinsRequest{Interfaces: r.interfaces, GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	return listing[*mldv1.Join]{
		key:    "joins",
		header: []any{"INTERFACE", "GROUP", "SOURCE"},
		rows: func(table *textTable, j *mldv1.Join) {
			for _, source := range filterCells(j.GetMode(), j.GetSources()) {
				table.row(j.GetInterface(), j.GetGroup(), source)
			}
		},
		object: joinObject,
		keep:   func(j *mldv1.Join) bool { return narrowSources(r.sources, j.GetMode(), &j.Sources, itself) },
	}.print(r, streamItems(stream, (*mldv1.ListJoinsResponse).GetJoins))
}

func joinObject(j *mldv1.Join) any {
	return struct {
		Interface string   `json:"interface"`
		Group     string   `json:"group"`
		Mode      string   `json:"mode"`
		Sources   []string `json:"sources"`
	}{j.GetInterface(), j.GetGroup(), filterModeWord(j.GetMode()), append([]string{}, j.GetSources()...)}
}

func filterModeWord(mode mldv1.FilterMode) string {
	return strings.ToLower(strings.TrimPrefix(mode.String(), "FILTER_MODE_"))
}

func versionCell(mldVersion uint32) string {
	if mldVersion == 0 {
		return ""
	}
	return fmt.Sprintf("v%d", mldVersion)
}
