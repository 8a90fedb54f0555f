# Developer tools. They are pinned here, so that their dependencies stay out of go.mod.
TOOL_buf                := github.com/bufbuild/buf/cmd/buf@v1.75.0
TOOL_golangci-lint      := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
TOOL_protoc-gen-go      := google.golang.org/protobuf/cmd/protoc-gen-go@v1.36.12
TOOL_protoc-gen-go-grpc := google.golang.org/grpc/cmd/protoc-gen-go-grpc@v1.6.2
TOOL_nfpm               := github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
TOOL_apidiff            := golang.org/x/exp/cmd/apidiff@v0.0.0-20261211212107-2c960c75c82f
