#!/usr/bin/env bash
# Prints what a member receives from a gateway with the config that `rekeyd init` writes, and how
# long a change takes to reach it. All of it runs on loopback.
#
# Needs jq and `cargo build --release`. Settings, with their defaults:
#   BIN=target/release  PORT=17800 (the first of 3)  DURATION=10
#   SCHEMES="lkh lkh-chain"  HEIGHTS="18 20"  RATES="200 10000 100000"
#   PROBES=130 (at these heights, each lane then has one that stays for the whole run)
# Arguments go to rekey-loadgen.
set -euo pipefail

bin=$(realpath "${BIN:-$(dirname "$0")/../target/release}")
port=${PORT:-17800}
work=$(mktemp -d)
gateway=
trap '[[ -z $gateway ]] || kill "$gateway"; wait; rm -rf "$work"' EXIT

"$bin/rekeyd" init "$work" --listen "127.0.0.1:$port" --multicast-port $((port + 1)) --no-metrics >/dev/null
export REKEYD_CONFIG=$work/rekeyd.toml
# The audit log names every change, which is megabytes a second.
"$bin/rekeyd" run 2> >(tail -n 3 >"$work/log") &
gateway=$!
for _ in $(seq 600); do
  "$bin/rekeyctl" status >/dev/null 2>&1 && break
  kill -0 "$gateway" || { cat "$work/log" >&2; exit 1; }
  sleep 0.1
done

echo "| Scheme | Members | Changes a second | Mbit/s | Median, ms | 99th percentile, ms | Epochs a second | Epochs caught up, % |"
echo "|---|---|---|---|---|---|---|---|"
for scheme in ${SCHEMES:-lkh lkh-chain}; do
  for height in ${HEIGHTS:-18 20}; do
    for rate in ${RATES:-200 10000 100000}; do
      "$bin/rekey-loadgen" --config "$REKEYD_CONFIG" --json --quiet --scheme "$scheme" --members $((1 << height)) \
        --rate "$rate" --probes "${PROBES:-130}" --duration "${DURATION:-10}" "$@" |
        jq -r --arg height "$height" '
          def to(scale): . * scale | round / scale;
          if .missed > .offered / 100 then error("the gateway fell behind: \(.missed) changes were missed") else . end |
          [.scheme, "2^\($height)", .rate, (.member_bits_per_second / 1e6 | to(100)), (.latency_ms | .p50, .p99 | to(10)),
            (.epochs / .seconds | to(10)), (100 * .catch_ups / .probe_epochs | to(100))] | "| \(join(" | ")) |"'
    done
  done
done
