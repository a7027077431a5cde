#!/usr/bin/env bash
# AN4 (Carnegie Mellon University): real speech, with test speakers who match the training speakers.
set -euo pipefail
recipe=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
corpus= options=corpus usage="[--corpus DIR]"
. "$recipe/../../common/recipe.sh"
test=test pdfs=400 gaussians=3000
. "$common/real_speech.sh"

prepare() {
  python local/prepare.py data/local ${corpus:+"$corpus"}
  for part in train test; do kaldiadapt make-data data/local/$part.jsonl.gz data/$part "${jobs[@]}"; done
}

resize() {
  local gaussians && gaussians=$(kaldiadapt info $model | sed -n 's/^gaussians: //p')
  kaldiadapt bic data/train data/lang $model exp/bic --num-gauss $((gaussians / 2)) "${jobs[@]}"
  decode bic-half-size --exp exp/bic
}

run_stage 1 "prepare the corpus and its features" prepare
run_stage 2 "train $model" train
run_stage 3 "decode the baselines" decode_baselines
run_stage 4 "adapt without transcripts" decode_adapted
run_stage 5 "halve the model" resize
report bic-half-size
