#!/bin/sh
# Drives a router for "mld-conformance run --device external". This one is an mld-agent on the
# interface dut0; for another vendor's, replace the three bodies with its commands.
set -eu
state=${TMPDIR:-/tmp}/mld-device
case $1 in
start)
	mld-agent run --interface dut0 --forwarding off --socket "$state.sock" \
		--mld-version "$MLD_VERSION" --robustness "$MLD_ROBUSTNESS" \
		--query-interval "${MLD_QUERY_INTERVAL_MS}ms" \
		--query-response-interval "${MLD_RESPONSE_INTERVAL_MS}ms" \
		--last-listener-query-interval "${MLD_LAST_LISTENER_INTERVAL_MS}ms" >"$state.log" 2>&1 &
	echo $! >"$state.pid"
	until mld-agent show interfaces --socket "$state.sock" >/dev/null 2>&1; do
		kill -0 $!
		sleep 0.05
	done
	;;
groups)
	mld-agent show groups --json --socket "$state.sock"
	;;
stop)
	kill "$(cat "$state.pid")"
	while [ -e "$state.sock" ]; do sleep 0.05; done
	;;
*)
	echo "a router cannot $1" >&2
	exit 3
	;;
esac
