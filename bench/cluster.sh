#!/usr/bin/env bash
# Loads a gateway on its embedded store, then a cluster of three gateways on three members of etcd,
# in the same way, and prints the cluster's figures as ratios. All of it runs on loopback.
#
# Needs etcd, jq and `cargo build --release`. Settings, with their defaults:
#   BIN=target/release  PORT=17700 (the first of 60)  TMPDIR=/tmp (the disk that both write to)
#   MEMBERS=262144  DURATION=10  RATE=10000 (for latency)  GROUP_COUNTS="1 48"
set -euo pipefail

bin=$(realpath "${BIN:-$(dirname "$0")/../target/release}")
port=${PORT:-17700}
work=$(mktemp -d)
pids=()

stop_all() {
  # Gateways go before etcd.
  for ((at = ${#pids[@]} - 1; at >= 0; at--)); do
    if kill "${pids[at]}" 2>/dev/null; then wait "${pids[at]}" || true; fi
  done
  pids=()
}
trap 'stop_all; rm -rf "$work"' EXIT

# await WHAT COMMAND...
await() {
  for _ in $(seq 600); do
    "${@:2}" >/dev/null 2>&1 && return
    sleep 0.1
  done
  echo "cluster.sh: $1 did not start" >&2
  tail -n 3 "$work"/*.log >&2
  exit 1
}

# init NAME NUMBER
init() {
  "$bin/rekeyd" init "$work/$1" --listen "127.0.0.1:$((port + 10 + $2))" \
    --multicast-port "$port" --no-metrics >/dev/null
  # With a cap on the wire or on members' traffic, epochs would wait for that and not for the store.
  sed -i -E 's/^(# )?((max|member)_mbit_per_second) = .*/\2 = 0/' "$work/$1/rekeyd.toml"
}

run() {
  "$bin/rekeyd" run --config "$work/$1/rekeyd.toml" 2>"$work/$1.log" &
  pids+=($!)
  await "gateway $1" "$bin/rekeyctl" --config "$work/$1/rekeyd.toml" status
}

all_serve() {
  "$bin/rekeyctl" --config "$work/g0/rekeyd.toml" --json cluster status |
    jq -e '[.gateways[] | select(.state == "serving")] | length == 3'
}

# measure GATEWAY
measure() {
  for groups in ${GROUP_COUNTS:-1 48}; do
    for rate in max "${RATE:-10000}"; do
      echo "$1: $groups groups, rate $rate" >&2
      "$bin/rekey-loadgen" --config "$work/$1/rekeyd.toml" --json --quiet --groups "$groups" \
        --members "${MEMBERS:-262144}" --duration "${DURATION:-10}" --rate "$rate" >"$work/$1-$groups-$rate.json"
    done
  done
}

init single 3
run single
measure single
stop_all

peers=$(for n in 0 1 2; do echo "m$n=http://127.0.0.1:$((port + 40 + n))"; done | paste -sd,)
endpoints=$(for n in 0 1 2; do echo "'http://127.0.0.1:$((port + 30 + n))'"; done | paste -sd,)
for n in 0 1 2; do
  client=http://127.0.0.1:$((port + 30 + n)) peer=http://127.0.0.1:$((port + 40 + n))
  etcd --name "m$n" --data-dir "$work/m$n" --initial-cluster "$peers" --pre-vote \
    --listen-client-urls "$client" --advertise-client-urls "$client" \
    --listen-peer-urls "$peer" --initial-advertise-peer-urls "$peer" \
    --quota-backend-bytes $((8 << 30)) --auto-compaction-retention 1m 2>"$work/m$n.log" &
  pids+=($!)
done
for n in 0 1 2; do
  init "g$n" "$n"
  cp "$work"/single/{master.key,signing.key,ca.crt,ca.key} "$work/g$n/"
  sed -i "s|^\[cluster\]|&\nname = 'g$n'\netcd = [$endpoints]\nlisten = '127.0.0.1:$((port + 50 + n))'|" "$work/g$n/rekeyd.toml"
  run "g$n"
done
await "the cluster" all_serve
measure g0
stop_all

echo "| Groups | Figure | Embedded | Cluster | Ratio |"
echo "|---|---|---|---|---|"
for groups in ${GROUP_COUNTS:-1 48}; do
  jq -rs --arg groups "$groups" '
    def row(name; a; b): "| \($groups) | \(name) | \(a * 10 | round / 10) | \(b * 10 | round / 10) | \(b / a * 100 | round / 100) |";
    row("changes a second"; .[0].changes / .[0].seconds; .[1].changes / .[1].seconds),
    row("median latency, ms"; .[2].latency_ms.p50; .[3].latency_ms.p50),
    row("99th percentile, ms"; .[2].latency_ms.p99; .[3].latency_ms.p99)
  ' "$work"/{single,g0}-"$groups"-max.json "$work"/{single,g0}-"$groups"-"${RATE:-10000}".json
done
