package client

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/connectivity"
	"google.golang.org/grpc/status"

	mldv1 "github.com/mld-agent/mld-agent/api/proto/mld/v1"
)

var (
	// ErrFellBehind means that the subscriber read too slowly, and a fresh snapshot is on its way.
	ErrFellBehind = errors.New("fell too far behind the agent")
	// ErrClosed means that the Client was closed.
	ErrClosed = errors.New("the client is closed")
)

// UpdateKind says why a Handler is called.
type UpdateKind uint8

const (
	// Synced means that a snapshot is complete. The events, if any, are its
	// differences from the previous view, additions before removals.
	Synced UpdateKind = iota + 1
	// Changed brings one or more whole batches of events.
	Changed
	// OutOfSync means that the view may be stale until the next Synced. Nothing
	// is withdrawn. It is repeated only if the cause changes.
	OutOfSync
)

// Update is what a Handler is told.
type Update struct {
	Kind   UpdateKind
	Events []Event // Already applied to View. The handler may keep the slice.
	View   *View   // To be read only until the handler returns.
	Err    error   // The cause of OutOfSync.
}

// Handler receives updates in order, on the goroutine that called Subscribe.
// An error ends the subscription.
type Handler func(Update) error

// Subscribe keeps a view equal to the agent's state and tells handle of every
// change to it. It waits for an agent that is absent and outlasts its restarts.
//
// While an interface is learning after a reconnection, the view wants all
// traffic that it wanted before as well as all that the agent wants now. The
// removals follow when learning ends or the link is lost.
//
// It returns when ctx ends, handle fails, the Client is closed, or the agent
// rejects the request in a way that no retry can cure. The error is never nil.
func (c *Client) Subscribe(ctx context.Context, options WatchOptions, handle Handler) error {
	s := subscription{handle: handle, retryDelay: minRetryDelay}
	for {
		err := s.follow(ctx, c, options)
		switch {
		case s.handlerErr != nil:
			return s.handlerErr
		case ctx.Err() != nil:
			return ctx.Err()
		case c.conn.GetState() == connectivity.Shutdown:
			return ErrClosed
		case isPermanent(err):
			return err
		}
		if err := s.loseSync(err); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(s.retryDelay):
			s.retryDelay = min(2*s.retryDelay, maxRetryDelay)
		}
	}
}

func isPermanent(err error) bool {
	code := status.Code(err)
	return code == codes.InvalidArgument || code == codes.Unimplemented ||
		code == codes.PermissionDenied || code == codes.Unauthenticated
}

// subscription is the state that outlives a single stream.
type subscription struct {
	handle     Handler
	handlerErr error
	view       View
	lastCause  string // Of the latest OutOfSync; empty while in sync.
	retryDelay time.Duration
}

// follow applies one stream until it, or the handler, fails.
func (s *subscription) follow(ctx context.Context, c *Client, options WatchOptions) error {
	stream, err := c.Watch(ctx, options)
	if err != nil {
		return err
	}
	defer stream.Close()

	var pending []Event // An unfinished snapshot or batch.
	synced := false
	for err == nil {
		var response Response
		if response, err = stream.Recv(); err != nil {
			break
		}
		switch response.Kind {
		case mldv1.WatchResponse_KIND_SNAPSHOT_BEGIN:
			if synced {
				err = s.loseSync(ErrFellBehind)
			}
			pending, synced = nil, false
		case mldv1.WatchResponse_KIND_SNAPSHOT:
			pending = append(pending, response.Events...)
		case mldv1.WatchResponse_KIND_SYNCED:
			s.lastCause, s.retryDelay = "", minRetryDelay
			err = s.notify(Update{Kind: Synced, Events: s.view.replace(pending)})
			pending, synced = nil, true
		case mldv1.WatchResponse_KIND_CHANGES:
			pending = append(pending, response.Events...)
			if response.More {
				continue
			}
			if events := s.view.apply(pending); len(events) > 0 {
				err = s.notify(Update{Kind: Changed, Events: events})
			}
			pending = nil
		default: // A heartbeat, or something that only a newer client knows.
		}
	}
	return err
}

func (s *subscription) loseSync(cause error) error {
	if cause.Error() == s.lastCause {
		return nil
	}
	s.lastCause = cause.Error()
	return s.notify(Update{Kind: OutOfSync, Err: cause})
}

func (s *subscription) notify(update Update) error {
	update.View = &s.view
	s.handlerErr = s.handle(update)
	return s.handlerErr
}
