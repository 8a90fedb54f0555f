#!/usr/bin/env python3
"""Prints an agent's joins and leaves. docs/api.md says how to generate the modules that it imports."""

import sys

import grpc
from mld.v1 import service_pb2_grpc
from mld.v1.watch_pb2 import MembershipEvent, WatchRequest, WatchResponse


def describe(event: MembershipEvent) -> str:
    sign = "+" if event.op == MembershipEvent.OP_ADD else "-"
    excluded = " excluded" if event.excluded else ""
    return f"{sign} {event.interface} ({event.source or '*'}, {event.group}){excluded}"


def watch(socket: str) -> None:
    # Without an authority, gRPC would send the socket's path as one.
    with grpc.insecure_channel(f"unix:{socket}", [("grpc.default_authority", "localhost")]) as channel:
        for response in service_pb2_grpc.MldServiceStub(channel).Watch(WatchRequest()):
            if response.kind == WatchResponse.KIND_SNAPSHOT_BEGIN:
                print("snapshot: forget all before", flush=True)
            for event in response.events:
                if event.HasField("membership"):
                    print(describe(event.membership), flush=True)
            if response.kind == WatchResponse.KIND_SYNCED:
                print("synced", flush=True)


if __name__ == "__main__":
    try:
        watch(sys.argv[1] if len(sys.argv) > 1 else "/run/mld-agent/mld-agent.sock")
    except grpc.RpcError as error:
        sys.exit(f"the stream has ended: {error.details()}")
