package main

import (
	"context"
	"fmt"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/client"
)

var interfaceColumns = columns{
	brief:  []any{"INTERFACE", "STATE", "ROLE", "QUERIER", "MLD", "GROUPS"},
	detail: []any{"SOURCES", "LISTENERS", "ADDRESS", "MTU", "INTERVAL", "RESPONSE", "ROBUSTNESS", "ROUTING"},
}

func showInterfaces(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListInterfaces(ctx, &mldv1.ListInterfacesRequest{Interfaces: r.interfaces})
	if err != nil {
		return err
	}
	return listing[*mldv1.Interface]{
		key:    "interfaces",
		header: interfaceColumns.cells(r.detail),
		rows: func(table *textTable, i *mldv1.Interface) {
			table.row(interfaceCells(i).cells(r.detail)...)
			noteInterface(table, i)
		},
		object: interfaceObject,
	}.print(r, streamItems(stream, (*mldv1.ListInterfacesResponse).GetInterfaces))
}

func interfaceCells(i *mldv1.Interface) columns {
	s := i.GetStatus()
	state, groups, routing := client.State(s.GetState()).String(), i.GetGroups(), "off"
	if s.GetLearning() && s.GetState() == mldv1.InterfaceStatus_STATE_UP {
		state += ", learning"
	}
	if s.GetUpstream() {
		groups = i.GetJoins()
	}
	if i.GetForwarding() {
		routing = "on"
	}
	return columns{
		brief: []any{s.GetName(), state, roleCell(i), s.GetQuerier(), versionCell(s.GetVersion()), groups},
		detail: []any{
			i.GetSources(), i.GetListeners(), s.GetAddress(), i.GetMtu(),
			durationCell(i.GetQueryInterval()), durationCell(i.GetQueryResponseInterval()), i.GetRobustness(), routing,
		},
	}
}

func roleCell(i *mldv1.Interface) string {
	switch s := i.GetStatus(); {
	case s.GetUpstream():
		return "upstream"
	case i.GetPassive():
		return "passive"
	case s.GetIsQuerier():
		return "querier"
	case s.GetQuerier() != "":
		return "non-querier"
	default:
		return ""
	}
}

func noteInterface(table *textTable, i *mldv1.Interface) {
	s := i.GetStatus()
	table.note(s.GetDetail())
	if age := i.GetSinceLastQuery(); age != nil {
		table.note(fmt.Sprintf("last query (v%d) %s ago; interval %s, response time %s, robustness %d", i.GetQuerierVersion(),
			durationCell(age), durationCell(i.GetQueryInterval()), durationCell(i.GetQueryResponseInterval()), i.GetRobustness()))
	} else if s.GetUpstream() && s.GetState() == mldv1.InterfaceStatus_STATE_UP {
		table.note("no query heard yet")
	}
	if i.GetForwardingError() != "" {
		table.note("cannot forward: " + i.GetForwardingError())
	}
	table.noteProblems(i.GetProblems())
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
