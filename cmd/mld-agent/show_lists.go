package main

import (
	"context"
	"fmt"
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

func showInterfaces(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListInterfaces(ctx, &mldv1.ListInterfacesRequest{Interfaces: r.interfaces})
	if err != nil {
		return err
	}
	return listing[*mldv1.Interface]{
		key:    "interfaces",
		header: []any{"INTERFACE", "STATE", "MLD", "ADDRESS", "QUERIER", "INTERVAL", "GROUPS", "SOURCES", "FORWARDING", "NOTES"},
		rows:   interfaceRow,
		object: interfaceObject,
	}.print(r, streamItems(stream, (*mldv1.ListInterfacesResponse).GetInterfaces))
}

func interfaceRow(table *textTable, i *mldv1.Interface) {
	s := i.GetStatus()
	querier, forwarding := s.GetQuerier(), "no"
	if s.GetIsQuerier() {
		querier = "self"
	}
	if i.GetForwarding() {
		forwarding = "yes"
	}
	var notes []string
	if s.GetDetail() != "" {
		notes = append(notes, s.GetDetail())
	}
	if s.GetUpstream() {
		notes = append(notes, fmt.Sprintf("upstream, joins: %d", i.GetJoins()))
	}
	if age := i.GetSinceLastQuery(); age != nil {
		notes = append(notes, fmt.Sprintf("last query (v%d) %s ago", i.GetQuerierVersion(), durationCell(age)))
	}
	for _, problem := range i.GetProblems() {
		notes = append(notes, problemText(problem))
	}
	if i.GetListeners() > 0 {
		notes = append(notes, fmt.Sprintf("listeners: %d", i.GetListeners()))
	}
	if s.GetLearning() {
		notes = append(notes, "learning")
	}
	if i.GetForwardingError() != "" {
		notes = append(notes, i.GetForwardingError())
	}
	table.row(s.GetName(), client.State(s.GetState()), versionCell(s.GetVersion()), s.GetAddress(), querier,
		durationCell(i.GetQueryInterval()), i.GetGroups(), i.GetSources(), forwarding, strings.Join(notes, "; "))
}

func interfaceObject(i *mldv1.Interface) any {
	var sinceLastQuery *float64
	if age := i.GetSinceLastQuery(); age != nil {
		sinceLastQuery = new(jsonSeconds(age))
	}
	s := i.GetStatus()
	return struct {
		Name                  string          `json:"name"`
		Index                 uint32          `json:"index"`
		State                 string          `json:"state"`
		Detail                string          `json:"detail"`
		Address               string          `json:"address"`
		Querier               string          `json:"querier"`
		IsQuerier             bool            `json:"is_querier"`
		Learning              bool            `json:"learning"`
		Version               uint32          `json:"version"`
		MTU                   uint32          `json:"mtu"`
		Robustness            uint32          `json:"robustness"`
		QueryInterval         float64         `json:"query_interval_seconds"`
		QueryResponseInterval float64         `json:"query_response_interval_seconds"`
		Groups                uint64          `json:"groups"`
		Sources               uint64          `json:"sources"`
		Forwarding            bool            `json:"forwarding"`
		ForwardingError       string          `json:"forwarding_error"`
		Upstream              bool            `json:"upstream"`
		Joins                 uint64          `json:"joins"`
		Listeners             uint64          `json:"listeners"`
		Passive               bool            `json:"passive"`
		FailedOver            bool            `json:"failed_over"`
		QuerierVersion        uint32          `json:"querier_version,omitempty"`
		SinceLastQuery        *float64        `json:"since_last_query_seconds,omitempty"`
		Problems              []problemObject `json:"problems"`
	}{
		s.GetName(), s.GetIndex(), client.State(s.GetState()).String(), s.GetDetail(),
		s.GetAddress(), s.GetQuerier(), s.GetIsQuerier(), s.GetLearning(), s.GetVersion(),
		i.GetMtu(), i.GetRobustness(), jsonSeconds(i.GetQueryInterval()), jsonSeconds(i.GetQueryResponseInterval()),
		i.GetGroups(), i.GetSources(), i.GetForwarding(), i.GetForwardingError(), s.GetUpstream(), i.GetJoins(), i.GetListeners(),
		i.GetPassive(), i.GetFailedOver(), i.GetQuerierVersion(), sinceLastQuery, problemObjects(i.GetProblems()),
	}
}

func showGroups(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListGroups(ctx, &mldv1.ListGroupsRequest{Interfaces: r.interfaces, GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	return listing[*mldv1.Group]{
		key:    "groups",
		header: groupHeader,
		rows:   func(table *textTable, g *mldv1.Group) { groupCellsFromAPI(g).addRows(table) },
		object: groupObject,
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
		header: []any{"INTERFACE", "GROUP", "LISTENER", "MODE", "EXPIRES", "UPTIME", "MLD", "SOURCES"},
		rows:   listenerRow,
		object: listenerObject,
	}.print(r, streamItems(stream, (*mldv1.ListListenersResponse).GetListeners))
}

func listenerRow(table *textTable, l *mldv1.Listener) {
	table.row(l.GetInterface(), l.GetGroup(), l.GetAddress(), filterModeWord(l.GetMode()), durationCell(l.GetExpiresIn()),
		durationCell(l.GetUptime()), versionCell(l.GetVersion()), strings.Join(l.GetSources(), ","))
}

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
		header: []any{"INTERFACE", "GROUP", "MODE", "SOURCES"},
		rows: func(table *textTable, j *mldv1.Join) {
			table.row(j.GetInterface(), j.GetGroup(), filterModeWord(j.GetMode()), strings.Join(j.GetSources(), ","))
		},
		object: joinObject,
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
