package server

import (
	"google.golang.org/grpc/encoding"
	grpcproto "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
)

// responseBuffers has a size near that of each usual response. A larger one is allocated to fit.
var responseBuffers = mem.NewTieredBufferPool(2<<10, 8<<10, 16<<10, 32<<10, 48<<10, 64<<10, 96<<10)

// tightCodec is gRPC's codec with smaller buffers. The usual one takes 1 MiB for any
// response above 32 KiB, and a client that stops reading pins several of them.
type tightCodec struct{ encoding.CodecV2 }

func newTightCodec() tightCodec { return tightCodec{encoding.GetCodecV2(grpcproto.Name)} }

func (c tightCodec) Marshal(value any) (mem.BufferSlice, error) {
	message, ok := value.(proto.Message)
	if !ok {
		return c.CodecV2.Marshal(value)
	}
	size, options := proto.Size(message), proto.MarshalOptions{UseCachedSize: true}
	if mem.IsBelowBufferPoolingThreshold(size) || size > 96<<10 {
		encoded, err := options.Marshal(message)
		return mem.BufferSlice{mem.SliceBuffer(encoded)}, err
	}
	buffer := responseBuffers.Get(size)
	if _, err := options.MarshalAppend((*buffer)[:0], message); err != nil {
		responseBuffers.Put(buffer)
		return nil, err
	}
	return mem.BufferSlice{mem.NewBuffer(buffer, responseBuffers)}, nil
}
