#!/usr/bin/env bash
# Decodes with stock Kaldi programs, which must be on PATH.
set -euo pipefail
[ $# = 3 ] || { echo "Usage: $0 GRAPH DATA LATTICES.gz" >&2; exit 2; }
graph=$1 data=$2 lattices=$3 here=$(dirname "$0") work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export KALDIADAPT_ADAPTED=$here
[ ! -f "$here/models.scp" ] || awk '/[|]$/ { print; next } { n = split($0, part, ":")
  print $1, ENVIRON["KALDIADAPT_ADAPTED"] "/models.ark:" part[n] }' "$here/models.scp" > "$work/models.scp"
utt2spk=$data/utt2spk cmvn=scp:$data/cmvn.scp
touch "$work/adapted" "$work/unadapted" "$work/adapted.scp" "$work/unadapted.scp"
awk -v fallback='' -v work="$work" 'FILENAME == ARGV[1] { by_utt[$1] = $2; next }
  FILENAME == ARGV[2] { by_spk[$1] = $2; next } FILENAME == ARGV[3] { unchanged[$1]; next }
  { key = $1 in by_utt ? by_utt[$1] : $2 in by_spk ? by_spk[$2] : fallback }
  key == "" && !told[$2]++ { print "No adapted model for " $2 ", who stays unadapted" > "/dev/stderr" }
  { print $1, key > (work "/" (key == "" || key in unchanged ? "unadapted" : "adapted")) }' \
  "$here/utt2model" "$here/spk2model" "$here/unchanged" "$utt2spk"
[ ! -s "$work/adapted" ] || awk 'NR == FNR { own[$1]; next } $1 in own' "$work/adapted" "$data/feats.scp" |
  apply-cmvn --norm-means=true --norm-vars=false --utt2spk="ark:$utt2spk" "$cmvn" scp:- ark:- |
  add-deltas --delta-order=2 --delta-window=2 ark:- ark:- |
  transform-feats --utt2spk="ark:$work/adapted" "ark:$here/trans.1" ark:- ark:- |
  gmm-latgen-map --acoustic-scale=0.06 --beam=13.0 --lattice-beam=6.0 --max-active=7000 --min-active=200 --allow-partial=true \
    --utt2spk="ark:$work/adapted" "$here/base/final.mdl" "scp:$work/models.scp" "$graph/HCLG.fst" ark:- "ark,scp:$work/adapted.ark,$work/adapted.scp"
[ ! -s "$work/unadapted" ] || awk 'NR == FNR { own[$1]; next } $1 in own' "$work/unadapted" "$data/feats.scp" |
  apply-cmvn --norm-means=true --norm-vars=false --utt2spk="ark:$utt2spk" "$cmvn" scp:- ark:- |
  add-deltas --delta-order=2 --delta-window=2 ark:- ark:- |
  gmm-latgen-faster --acoustic-scale=0.06 --beam=13.0 --lattice-beam=6.0 --max-active=7000 --min-active=200 --allow-partial=true \
    "$here/base/final.mdl" "$graph/HCLG.fst" ark:- "ark,scp:$work/unadapted.ark,$work/unadapted.scp"
LC_ALL=C sort "$work"/{adapted,unadapted}.scp | lattice-copy scp:- ark:- | gzip -c > "$lattices"
