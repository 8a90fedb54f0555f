package server

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	health "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
	"github.com/mld-agent/mld-agent/internal/deadline"
	"github.com/mld-agent/mld-agent/internal/engine/hub"
)

const (
	healthTimeout       = 2 * time.Second
	healthWatchInterval = time.Second
)

// healthService asks the loop each time, so a stuck loop is not SERVING.
type healthService struct {
	health.UnimplementedHealthServer
	loop hub.Loop
}

func (h healthService) probe(ctx context.Context, service string) *health.HealthCheckResponse {
	if service != "" && service != mldv1.MldService_ServiceDesc.ServiceName {
		return &health.HealthCheckResponse{Status: health.HealthCheckResponse_SERVICE_UNKNOWN}
	}
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	if h.loop.Do(ctx, func(deadline.Time) {}) != nil {
		return &health.HealthCheckResponse{Status: health.HealthCheckResponse_NOT_SERVING}
	}
	return &health.HealthCheckResponse{Status: health.HealthCheckResponse_SERVING}
}

func (h healthService) Check(ctx context.Context, request *health.HealthCheckRequest) (*health.HealthCheckResponse, error) {
	response := h.probe(ctx, request.GetService())
	if response.GetStatus() == health.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Error(codes.NotFound, "unknown service")
	}
	return response, nil
}

func (h healthService) List(ctx context.Context, _ *health.HealthListRequest) (*health.HealthListResponse, error) {
	response := h.probe(ctx, "")
	return &health.HealthListResponse{Statuses: map[string]*health.HealthCheckResponse{
		"": response, mldv1.MldService_ServiceDesc.ServiceName: response,
	}}, nil
}

func (h healthService) Watch(request *health.HealthCheckRequest, stream grpc.ServerStreamingServer[health.HealthCheckResponse]) error {
	ctx, last := stream.Context(), health.HealthCheckResponse_UNKNOWN
	for {
		if response := h.probe(ctx, request.GetService()); response.GetStatus() != last {
			last = response.GetStatus()
			if err := stream.Send(response); err != nil {
				return err
			}
		}
		select {
		case <-time.After(healthWatchInterval):
		case <-ctx.Done():
			return statusOf(ctx.Err())
		}
	}
}
