#!/usr/bin/env bash
# Decodes with stock Kaldi programs, which must be on PATH.
set -euo pipefail
[ $# = 3 ] || { echo "Usage: $0 GRAPH DATA LATTICES.gz" >&2; exit 2; }
graph=$1 data=$2 lattices=$3 here=$(dirname "$0") map=$(mktemp)
trap 'rm -f "$map"' EXIT
awk -v fallback=node_0-15_0-0_0-0_0-0 'FILENAME == ARGV[1] { by_utt[$1] = $2; next } FILENAME == ARGV[2] { by_spk[$1] = $2; next }
  { key = $1 in by_utt ? by_utt[$1] : $2 in by_spk ? by_spk[$2] : fallback }
  key == "" { print "No adapted model for " $1 > "/dev/stderr"; exit 1 }
  { print $1, key }' "$here/utt2model" "$here/spk2model" "$data/utt2spk" > "$map"
apply-cmvn --norm-means=true --norm-vars=false --utt2spk="ark:$data/utt2spk" "scp:$data/cmvn.scp" "scp:$data/feats.scp" ark:- |
  add-deltas --delta-order=2 --delta-window=2 ark:- ark:- |
  gmm-latgen-map --acoustic-scale=0.05 --beam=13.0 --lattice-beam=6.0 --max-active=1000 --min-active=200 --allow-partial=true \
    --utt2spk="ark:$map" "$here/base/final.mdl" "scp:$here/models.scp" "$graph/HCLG.fst" ark:- ark:- |
  gzip -c > "$lattices"
