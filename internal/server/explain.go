package server

import (
	"context"
	"net/netip"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/explain"
)

// maxExplainedInterfaces bounds the names in a request, each of which may give a finding.
const maxExplainedInterfaces = 64

// Explain says what becomes of a stream. It watches on the caller's goroutine, and
// visits the loop only to read the state.
func (s *Server) Explain(ctx context.Context, request *mldv1.ExplainRequest) (*mldv1.ExplainResponse, error) {
	query, err := parseExplainRequest(request)
	if err != nil {
		return nil, err
	}
	answer, err := explain.Run(ctx, query, func(seen map[netip.Addr]explain.Sighting) (explain.View, error) {
		return s.Engine.Inspect(ctx, s.Loop, query, seen)
	})
	if err != nil {
		return nil, statusOf(err)
	}
	return &mldv1.ExplainResponse{Notices: answer.Notices, Findings: convertAll(answer.Findings, func(f explain.Finding) *mldv1.Finding {
		return &mldv1.Finding{
			Interface: interfaceText(f.Interface), Group: query.Group.String(), Source: addressText(f.Source),
			Cause: f.Cause.String(), Detail: interfaceText(f.Detail), Cure: interfaceText(f.Cure), Step: f.Step,
			Passed: convertAll(f.Passed, func(step explain.Step) *mldv1.ExplainStep {
				return &mldv1.ExplainStep{Name: step.Name, Detail: interfaceText(step.Detail)}
			}),
		}
	})}, nil
}

func parseExplainRequest(request *mldv1.ExplainRequest) (query explain.Query, err error) {
	isPlain := func(a netip.Addr) bool { return a.Is6() && !a.Is4In6() && a.Zone() == "" }
	if query.Group, _ = netip.ParseAddr(request.GetGroup()); !isPlain(query.Group) || !query.Group.IsMulticast() {
		return query, status.Errorf(codes.InvalidArgument, "group: %.64q is not an IPv6 multicast address without a zone", request.GetGroup())
	}
	if text := request.GetSource(); text != "" {
		if query.Source, _ = netip.ParseAddr(text); !isPlain(query.Source) || query.Source.IsMulticast() || query.Source.IsUnspecified() {
			return query, status.Errorf(codes.InvalidArgument, "source: %.64q is not an IPv6 unicast address without a zone", text)
		}
	}
	if len(request.GetInterfaces()) > maxExplainedInterfaces {
		return query, status.Errorf(codes.InvalidArgument, "interfaces: at most %d are allowed", maxExplainedInterfaces)
	}
	query.Interfaces, err = parseInterfaces(request.GetInterfaces())
	return query, err
}
