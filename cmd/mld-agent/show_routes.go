package main

import (
	"context"
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

func showRoutes(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListRoutes(ctx, &mldv1.ListRoutesRequest{GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	return listing[*mldv1.Route]{
		key:    "routes",
		header: []any{"SOURCE", "GROUP", "IN", "OUT", "PACKETS", "BYTES", "WRONG-IF", "UPTIME", "NOTES"},
		rows:   routeRow,
		object: routeObject,
		keep:   r.selectsRoute,
	}.print(r, streamItems(stream, (*mldv1.ListRoutesResponse).GetRoutes))
}

func routeRow(table *textTable, r *mldv1.Route) {
	var notes []string
	for _, problem := range r.GetProblems() {
		notes = append(notes, problemText(problem))
	}
	table.row(r.GetSource(), r.GetGroup(), r.GetIncomingInterface(), strings.Join(r.GetOutgoingInterfaces(), ","),
		r.GetPackets(), r.GetBytes(), r.GetWrongInterfacePackets(), durationCell(r.GetUptime()), strings.Join(notes, "; "))
}

func routeObject(r *mldv1.Route) any {
	return struct {
		Source                string          `json:"source"`
		Group                 string          `json:"group"`
		IncomingInterface     string          `json:"incoming_interface"`
		OutgoingInterfaces    []string        `json:"outgoing_interfaces"`
		Packets               uint64          `json:"packets"`
		Bytes                 uint64          `json:"bytes"`
		WrongInterfacePackets uint64          `json:"wrong_interface_packets"`
		Uptime                float64         `json:"uptime_seconds"`
		Problems              []problemObject `json:"problems"`
	}{
		r.GetSource(), r.GetGroup(), r.GetIncomingInterface(), append([]string{}, r.GetOutgoingInterfaces()...),
		r.GetPackets(), r.GetBytes(), r.GetWrongInterfacePackets(), jsonSeconds(r.GetUptime()), problemObjects(r.GetProblems()),
	}
}
