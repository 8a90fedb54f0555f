package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"strings"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/units"
)

func showRoutes(ctx context.Context, r showRequest) error {
	stream, err := r.api.ListRoutes(ctx, &mldv1.ListRoutesRequest{GroupPrefixes: r.groups.texts()})
	if err != nil {
		return err
	}
	var notes routeNotes
	header := []any{"SOURCE", "GROUP", "IN", "OUT", "PKT/S", "BIT/S", "LAST"}
	if r.detail {
		header = append(header, "WINDOW", "PACKETS", "BYTES", "WRONG-IF", "UPTIME")
	}
	err = listing[*mldv1.Route]{
		key:    "routes",
		header: header,
		rows: func(table *textTable, route *mldv1.Route) {
			table.row(routeCells(route)[:len(header)]...)
			notes.add(route)
		},
		object: routeObject,
		keep:   r.selectsRoute,
	}.print(r, streamItems(stream, (*mldv1.ListRoutesResponse).GetRoutes))
	if err != nil {
		return err
	}
	return notes.print(r.out)
}

func routeCells(r *mldv1.Route) []any {
	var last string
	if age := r.GetSinceLastPacket(); age != nil {
		last = units.Age(age.AsDuration())
	}
	return []any{
		r.GetSource(), r.GetGroup(), r.GetIncomingInterface(), strings.Join(r.GetOutgoingInterfaces(), ","),
		units.Rate(r.GetPacketsPerSecond()), units.Rate(r.GetBitsPerSecond()), last,
		durationCell(r.GetRateWindow()), r.GetPackets(), r.GetBytes(), r.GetWrongInterfacePackets(), durationCell(r.GetUptime()),
	}
}

// routeNotes gathers what goes below the table.
type routeNotes struct {
	text       bytes.Buffer
	hasOutputs bool // Some route has one, which could be taken for proof of delivery.
}

func (n *routeNotes) add(r *mldv1.Route) {
	n.hasOutputs = n.hasOutputs || len(r.GetOutgoingInterfaces()) > 0
	if len(r.GetProblems()) == 0 && r.GetWrongInterfacePackets() == 0 {
		return
	}
	n.text.WriteString("\n")
	table := newTextTable(&n.text)
	table.row(r.GetGroup() + " from " + r.GetSource())
	table.noteProblems(r.GetProblems())
	if count := r.GetWrongInterfacePackets(); count > 0 {
		line := fmt.Sprint("packets dropped for arriving on another interface: ", count)
		if name := r.GetWrongInterface(); name != "" {
			line += ", last on " + name
		}
		table.note(line)
	}
	_ = table.flush() // It writes to memory.
}

func (n *routeNotes) print(out io.Writer) error {
	if n.hasOutputs {
		n.text.WriteString("\nRates count what arrives. To see if it leaves: mld-agent explain GROUP [SOURCE]\n")
	}
	_, err := n.text.WriteTo(out)
	return err
}

func routeObject(r *mldv1.Route) any {
	var sinceLastPacket *float64
	if age := r.GetSinceLastPacket(); age != nil {
		sinceLastPacket = new(jsonSeconds(age))
	}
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
		WrongInterface        string          `json:"wrong_interface"`
		PacketsPerSecond      float64         `json:"packets_per_second"`
		BitsPerSecond         float64         `json:"bits_per_second"`
		RateWindow            float64         `json:"rate_window_seconds"`
		SinceLastPacket       *float64        `json:"since_last_packet_seconds"`
	}{
		r.GetSource(), r.GetGroup(), r.GetIncomingInterface(), append([]string{}, r.GetOutgoingInterfaces()...),
		r.GetPackets(), r.GetBytes(), r.GetWrongInterfacePackets(), jsonSeconds(r.GetUptime()), problemObjects(r.GetProblems()),
		r.GetWrongInterface(), r.GetPacketsPerSecond(), r.GetBitsPerSecond(), jsonSeconds(r.GetRateWindow()), sinceLastPacket,
	}
}
