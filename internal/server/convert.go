package server

import (
	"net/netip"
	"strings"

	"google.golang.org/protobuf/types/known/durationpb"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/cause"
	"github.com/mld-agent/mld-agent/internal/engine"
	"github.com/mld-agent/mld-agent/internal/membership"
	"github.com/mld-agent/mld-agent/internal/mld/notify"
)

var states = [...]mldv1.InterfaceStatus_State{
	notify.Absent:  mldv1.InterfaceStatus_STATE_ABSENT,
	notify.Down:    mldv1.InterfaceStatus_STATE_DOWN,
	notify.Waiting: mldv1.InterfaceStatus_STATE_WAITING,
	notify.Up:      mldv1.InterfaceStatus_STATE_UP,
	notify.Removed: mldv1.InterfaceStatus_STATE_REMOVED,
}

func convertAll[From, To any](values []From, convert func(From) To) []To {
	converted := make([]To, len(values))
	for i, value := range values {
		converted[i] = convert(value)
	}
	return converted
}

// addressText renders the zero Addr as "".
func addressText(address netip.Addr) string {
	if !address.IsValid() {
		return ""
	}
	return address.String()
}

// interfaceText makes text that holds an interface's name safe to send. The names of links
// are text already, but a configured glob need not be, and protobuf fails on a string that is not UTF-8.
func interfaceText(text string) string { return strings.ToValidUTF8(text, "\uFFFD") }

func statusProto(status notify.Status) *mldv1.InterfaceStatus {
	return &mldv1.InterfaceStatus{
		Name:      interfaceText(status.Name),
		Index:     uint32(status.Index),
		State:     states[status.State],
		Detail:    interfaceText(status.Detail),
		Address:   addressText(status.Address),
		Querier:   addressText(status.Querier),
		IsQuerier: status.IsQuerier,
		Learning:  status.Learning,
		Version:   uint32(status.Version),
		Upstream:  status.Upstream,
	}
}

func interfaceProto(view engine.Interface) *mldv1.Interface {
	converted := &mldv1.Interface{
		Status:                statusProto(view.Status),
		Mtu:                   uint32(view.MTU),
		Robustness:            uint32(view.Timers.Robustness),
		QueryInterval:         durationpb.New(view.Timers.QueryInterval),
		QueryResponseInterval: durationpb.New(view.Timers.QueryResponseInterval),
		Groups:                uint64(view.Groups),
		Sources:               uint64(view.Sources),
		Joins:                 uint64(view.Joins),
		Listeners:             uint64(view.Listeners),
		Forwarding:            view.Forwarding,
	}
	converted.Passive, converted.FailedOver = view.Passive, view.FailedOver
	converted.Problems = convertAll(view.Problems, problemProto)
	if view.QuerierVersion != 0 {
		converted.QuerierVersion, converted.SinceLastQuery = uint32(view.QuerierVersion), durationpb.New(view.SinceLastQuery)
	}
	if view.ForwardingErr != nil {
		converted.ForwardingError = view.ForwardingErr.Error()
	}
	return converted
}

func problemProto(problem cause.Problem) *mldv1.Problem {
	return &mldv1.Problem{Cause: problem.Cause.String(), Detail: interfaceText(problem.Detail), Cure: interfaceText(problem.Cure)}
}

func modeProto(exclude bool) mldv1.FilterMode {
	if exclude {
		return mldv1.FilterMode_FILTER_MODE_EXCLUDE
	}
	return mldv1.FilterMode_FILTER_MODE_INCLUDE
}

// groupProto describes a group of the named interface as the API does.
func groupProto(name string, group membership.Group) *mldv1.Group {
	converted := &mldv1.Group{
		Interface:    interfaceText(name),
		Group:        group.Address.String(),
		Mode:         modeProto(group.Exclude),
		Sources:      convertAll(group.Sources, sourceProto),
		Uptime:       durationpb.New(group.Uptime),
		Version:      uint32(group.Version),
		LastReporter: addressText(group.LastReporter),
		Static:       group.Static,
	}
	if !group.Static {
		converted.ExpiresIn = durationpb.New(group.ExpiresIn)
	}
	return converted
}

func sourceProto(source membership.Source) *mldv1.Source {
	converted := &mldv1.Source{Address: source.Address.String(), Forward: source.Forward, Static: source.Static}
	if source.Forward && !source.Static {
		converted.ExpiresIn = durationpb.New(source.ExpiresIn)
	}
	return converted
}
