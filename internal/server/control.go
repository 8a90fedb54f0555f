package server

import (
	"context"
	"encoding/json"
	"errors"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/config"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/linux/loop"
	"github.com/mld-agent/mld-agent/internal/router"
	"github.com/mld-agent/mld-agent/internal/selector"
)

// Reload applies the configuration as it now reads, or returns its errors.
func (s *Server) Reload(ctx context.Context, _ *mldv1.ReloadRequest) (*mldv1.ReloadResponse, error) {
	if s.Options.Reload == nil {
		return nil, status.Error(codes.FailedPrecondition, "this agent has no configuration to reload")
	}
	switch err := s.Options.Reload(ctx); {
	case errors.Is(err, loop.ErrStopped):
		return nil, statusOf(err)
	case err != nil:
		return nil, status.Errorf(codes.FailedPrecondition, "not reloaded: %v", err)
	}
	return &mldv1.ReloadResponse{}, nil
}

// ClearGroups forgets learned groups. It calls the loop once for each interface, so
// that packets and timers are served between them.
func (s *Server) ClearGroups(ctx context.Context, request *mldv1.ClearGroupsRequest) (*mldv1.ClearGroupsResponse, error) {
	prefixes, err := parseGroups(request.GetGroupPrefixes())
	if err != nil {
		return nil, err
	}
	names, err := s.names(ctx, request.GetInterfaces())
	if err != nil {
		return nil, err
	}
	response := &mldv1.ClearGroupsResponse{Interfaces: uint64(len(names))}
	for _, name := range names {
		cleared, err := s.clearGroups(ctx, name, prefixes)
		if err != nil {
			return nil, err
		}
		response.Groups += uint64(cleared)
	}
	return response, nil
}

// clearGroups waits until the interface has cleared them all. It does a slice in each turn of the loop.
func (s *Server) clearGroups(ctx context.Context, name string, prefixes selector.Prefixes) (int, error) {
	var sweep *router.Sweep
	done, err := fetch(ctx, s, func(now deadline.Time) bool {
		sweep = s.Engine.ClearGroups(now, name, prefixes)
		return sweep == nil || sweep.Done()
	})
	// A client that went away must not be able to leave many sweeps behind.
	for !done && err == nil {
		done, err = fetch(context.WithoutCancel(ctx), s, func(deadline.Time) bool { return sweep.Done() })
	}
	if err != nil || sweep == nil {
		return 0, err
	}
	return sweep.Cleared, nil
}

// ClearStatistics zeroes the packet counters of the selected interfaces.
func (s *Server) ClearStatistics(ctx context.Context, request *mldv1.ClearStatisticsRequest) (*mldv1.ClearStatisticsResponse, error) {
	names, err := s.names(ctx, request.GetInterfaces())
	if err != nil {
		return nil, err
	}
	if err := s.Engine.ClearCounters(ctx, s.Loop, names); err != nil {
		return nil, statusOf(err)
	}
	return &mldv1.ClearStatisticsResponse{Interfaces: uint64(len(names))}, nil
}

// GetConfig returns the settings in force.
func (s *Server) GetConfig(ctx context.Context, request *mldv1.GetConfigRequest) (*mldv1.GetConfigResponse, error) {
	c, err := fetch(ctx, s, func(deadline.Time) config.Config { return s.Engine.Config() })
	if err != nil {
		return nil, err
	}
	if len(request.GetInterfaces()) > 0 {
		names, err := s.names(ctx, request.GetInterfaces())
		if err != nil {
			return nil, err
		}
		c = c.Only(names)
	}
	asYAML, yamlErr := c.YAML()
	asJSON, jsonErr := json.Marshal(c.Resolved())
	return &mldv1.GetConfigResponse{Yaml: string(asYAML), Json: string(asJSON)}, errors.Join(yamlErr, jsonErr)
}
