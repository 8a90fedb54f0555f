version: v2
plugins:
  - local: bin/tools/protoc-gen-go
    out: api/proto
    opt: paths=source_relative
  - local: bin/tools/protoc-gen-go-grpc
    out: api/proto
    opt: paths=source_relative
