#!/bin/sh
# A two-round study of the synthetic cohorts, and the same study on their pooled tables.
# Usage: demo.sh FOLDER, with `fedfwer` on the path. What each step prints is kept in FOLDER/steps.log.
set -eu
cohorts=$(cd "$(dirname "$0")/cohorts" && pwd)
mkdir -p "$1"
cd "$1"
cp "$cohorts"/*.tsv .  # A site keeps its record of requests beside its table.
: > steps.log
step() { fedfwer "$@" >> steps.log 2>&1 || { tail -n 5 steps.log >&2; exit 1; }; }
study() { step "$@" --family variants.tsv --statistic inverse-variance --significance 5e-8; }

# Each site lists the variants that it has, without any result.
for site in north east west; do
  step enrol $site.tsv --site $site -o $site.enrol.json
done

# The planner fixes the study.
study init north.enrol.json east.enrol.json west.enrol.json --follow-up 100 -o protocol.toml

# Each site sends a few bits for each variant: roughly its z, and roughly its weight.
for site in north east west; do
  step report protocol.toml $site.tsv --site $site -o $site.json
done

# The centre checks the sites and lists the few variants that could be rejected. Each site sends its results for those.
step shortlist protocol.toml north.json east.json west.json -o request.json --html checks.html
for site in north east west; do
  step report protocol.toml $site.tsv --site $site --request request.json -o $site.2.json
done

# The centre decides.
fedfwer combine protocol.toml north.json east.json west.json north.2.json east.2.json west.2.json \
  -o results.csv --html results.html

# No real centre could do this last step, which needs every table in one place.
study analyze north.tsv east.tsv west.tsv --report full -o pooled.csv
decisions() { awk -F, 'NR == 1 { for (i = 1; i <= NF; i++) if ($i == "rejected") at = i } { print $1, $at }' "$1"; }
[ "$(decisions results.csv)" = "$(decisions pooled.csv)" ] || { echo "The pooled tables decide otherwise." >&2; exit 1; }
printf '\nA meta-analysis of the pooled tables makes the same %s decisions.\n' "$(($(wc -l < pooled.csv) - 1))"
