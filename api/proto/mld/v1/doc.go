// Package mldv1 is the Go code generated from mld.v1, the gRPC API of mld-agent.
// Most subscribers want package client, which adds reconnection and a local view.
package mldv1
