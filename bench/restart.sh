#!/usr/bin/env bash
# Fills one group of a real gateway on loopback, kills it, and times its next start.
#
# Needs jq, `cargo build --release`, and 120 bytes of memory for each member. Settings, with their
# defaults:
#   BIN=target/release  PORT=17800 (the first of 3)  TMPDIR=/tmp (the store's disk)  MEMBERS=4194304
set -euo pipefail

bin=$(realpath "${BIN:-$(dirname "$0")/../target/release}")
port=${PORT:-17800} members=${MEMBERS:-4194304} list_names=1048576
work=$(mktemp -d) pid=
export REKEYD_CONFIG=$work/gateway/rekeyd.toml

kill_gateway() {
  [[ -z $pid ]] || { kill -KILL "$pid" && wait "$pid"; } 2>/dev/null || true
  pid=
}
trap 'kill_gateway; rm -rf "$work"' EXIT

start_gateway() {
  "$bin/rekeyd" run 2>"$work/log" &
  pid=$!
  until "$bin/rekeyctl" group list >/dev/null 2>&1; do
    kill -0 "$pid" || { tail -n 3 "$work/log" >&2 && exit 1; }
    sleep 0.1
  done
}

# report WHAT START_MICROSECONDS
report() {
  local ms=$(((${EPOCHREALTIME/[.,]/} - $2) / 1000)) peak_kb held
  peak_kb=$(awk '/^VmHWM/ { print $2 }' "/proc/$pid/status")
  held=$("$bin/rekeyctl" --json group show large | jq .members)
  ((held == members)) || { echo "restart.sh: the group has $held members" >&2 && exit 1; }
  echo "| $1 | $members | $ms | $((peak_kb * 1024 / members)) | $(($(du -sB1 "$work/gateway" | cut -f1) / members)) |"
}

"$bin/rekeyd" init "$work/gateway" --listen "127.0.0.1:$((port + 2))" --multicast-port "$port" --no-metrics >/dev/null
# Otherwise the caps on traffic would set the pace.
sed -i -E 's/^(# )?((max|member)_mbit_per_second) = .*/\2 = 0/' "$REKEYD_CONFIG"
start_gateway
"$bin/rekeyctl" group create large >/dev/null

echo "| Step | Members | ms | Peak memory, bytes a member | Disk, bytes a member |"
echo "|---|---|---|---|---|"
began=${EPOCHREALTIME/[.,]/}
seq "$members" | split -l $list_names --filter "'$bin/rekeyctl' member import large - >/dev/null"
report fill "$began"
kill_gateway
began=${EPOCHREALTIME/[.,]/}
start_gateway
report restart "$began"
