#!/usr/bin/env bash
# Every method on synthetic speech. It needs Python and a package index, and nothing else.
set -euo pipefail
recipe=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
utterances=30 options=utterances usage="[--utterances PER_VOICE]"
. "$recipe/../../common/recipe.sh"

prepare() {
  python local/prepare.py corpus data/local "$utterances"
  for part in train adapt test; do kaldiadapt make-data data/local/$part.jsonl.gz data/$part --nj "$nj"; done
}

train() {
  kaldiadapt prepare-lang data/local/lexicon.txt data/lang
  kaldiadapt train-mono data/train data/lang exp/mono --num-gauss 600 --rounds 8 "${jobs[@]}"
  kaldiadapt make-graph data/lang exp/mono exp/mono/graph
}

decode() { kaldiadapt decode exp/mono/graph data/test "exp/decode/$1" "${jobs[@]}" "${@:2}"; }

resize() {
  decode unadapted
  kaldiadapt bic data/train data/lang exp/mono exp/bic --num-gauss 300 "${jobs[@]}"
  decode bic-half-size --exp exp/bic
}

adapt_with_transcripts() {
  for method in mdl pooled; do
    kaldiadapt adapt data/adapt data/lang exp/mono exp/$method --method $method "${jobs[@]}"
    decode $method-transcribed --adapted exp/$method
  done
}

adapt_without_transcripts() {
  decode profile-one-utterance --adapt profile --per utterance
  decode auto --adapt auto
}

in_a_row() {  # each step starts from the result of the one before
  local name=bic start=()
  for method in profile mdl pooled; do
    name+=+$method
    kaldiadapt adapt data/adapt data/lang exp/bic exp/$name --method $method "${start[@]}" "${jobs[@]}"
    start=(--adapted exp/$name)
    decode $name --exp exp/bic "${start[@]}"
  done
}

run_stage 1 "synthesise speech and compute its features" prepare
run_stage 2 "train monophones on the adult-like voices" train
run_stage 3 "decode the child-like voices, also with a model of half the size" resize
run_stage 4 "adapt on a few transcribed utterances of each voice" adapt_with_transcripts
run_stage 5 "adapt without transcripts" adapt_without_transcripts
run_stage 6 "run the four methods in a row, with transcripts" in_a_row

echo
echo "The speech is synthetic. These figures show that the methods run, and not how they do on people."
kaldiadapt compare data/test --stepwise \
  exp/decode/{unadapted,bic-half-size,bic+profile,bic+profile+mdl,bic+profile+mdl+pooled} exp/steps
echo
kaldiadapt compare data/test \
  exp/decode/{unadapted,bic-half-size,mdl-transcribed,pooled-transcribed,profile-one-utterance,auto} exp/report
