#!/bin/sh
# A two-round study of the synthetic cohorts, and the same study on their pooled tables.
# Usage: demo.sh FOLDER, with `fedfwer` on the path. What each step prints is kept in FOLDER/steps.log.
set -eu
cohorts=$(cd "$(dirname "$0")/cohorts" && pwd)
mkdir -p "$1"
cd "$1"
: > steps.log
step() { fedfwer "$@" >> steps.log 2>&1 || { tail -n 5 steps.log >&2; exit 1; }; }
study() { step "$@" --family "$cohorts/variants.tsv" --statistic inverse-variance --significance 5e-8; }

# The planner fixes the study.
study init --sites north,east,west --follow-up 100 -o protocol.toml

# Each site sends a few bits for each variant: roughly its z, and roughly its weight.
for site in north east west; do
  step report protocol.toml "$cohorts/$site.tsv" --site $site -o $site.json
done

# The centre lists the few variants that could be rejected, and each site sends its results for those.
step shortlist protocol.toml north.json east.json west.json -o request.json
for site in north east west; do
  step report protocol.toml "$cohorts/$site.tsv" --site $site --request request.json -o $site.2.json
done

# The centre decides.
fedfwer combine protocol.toml north.json east.json west.json north.2.json east.2.json west.2.json \
  -o results.csv --html results.html

# No real centre could do this last step, which needs every table in one place.
study analyze "$cohorts/north.tsv" "$cohorts/east.tsv" "$cohorts/west.tsv" --report full -o pooled.csv
decisions() { awk -F, 'NR == 1 { for (i = 1; i <= NF; i++) if ($i == "rejected") at = i } { print $1, $at }' "$1"; }
[ "$(decisions results.csv)" = "$(decisions pooled.csv)" ] || { echo "The pooled tables decide otherwise." >&2; exit 1; }
printf '\nA meta-analysis of the pooled tables makes the same %s decisions.\n' "$(($(wc -l < pooled.csv) - 1))"
