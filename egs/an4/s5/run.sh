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

five_gaussians_a_state() {  # the comparison of the BIC paper
  for rule in uniform bic; do
    kaldiadapt bic data/train data/lang $model exp/$rule-5 --rule $rule --num-gauss $((5 * $(count_of pdfs))) \
      --config papers "${jobs[@]}"
    decode $rule-5-a-state --exp exp/$rule-5
  done
}

run_stage 1 "prepare the corpus and its features" prepare
run_stage 2 "train $model" train
run_stage 3 "decode the baselines" decode_baselines
run_stage 4 "adapt without transcripts" decode_adapted
run_stage 5 "halve the model" halve
run_stage 6 "share out five Gaussians a state, equally and by BIC" five_gaussians_a_state
report_steps allocation uniform-5-a-state bic-5-a-state
report bic-half-size
