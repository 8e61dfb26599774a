#!/usr/bin/env bash
# Run every study file in models/, or those named, into benchmarks/results.
set -euo pipefail
cd "$(dirname "$0")/.."
[ $# -gt 0 ] || set -- models/*.toml
mkdir -p benchmarks/results
for study in "$@"; do
  out=benchmarks/results/$(basename "$study" .toml) SECONDS=0
  bayesmatch run "$study" --out "$out" >"$out.log" 2>&1
  echo "$study: $SECONDS s, $(grep -c 'did NOT converge' "$out/summary.txt" || true) not converged"
done
