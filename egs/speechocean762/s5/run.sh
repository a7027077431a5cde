#!/usr/bin/env bash
# speechocean762 (Zhang et al., Interspeech 2021): train on adults, recognise children.
set -euo pipefail
recipe=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
corpus= test=child_dev options="corpus test" usage="[--corpus DIR] [--test child_dev|adult_dev]"
. "$recipe/../../common/recipe.sh"
[[ $test == child_dev || $test == adult_dev ]] || fail "--test takes child_dev or adult_dev."
pdfs=800 gaussians=8000
. "$common/real_speech.sh"

prepare() {
  python local/prepare.py data/local ${corpus:+"$corpus"}
  for part in train child_pool "$test"; do
    kaldiadapt make-data "data/local/$part.jsonl.gz" "data/$part" "${jobs[@]}"
  done
}

adapt_to_children() {
  # These transcripts are known to be right, and a very weak model could not tell them from wrong ones.
  kaldiadapt adapt data/child_pool data/lang $model exp/children --method pooled --per corpus "${jobs[@]}" \
    --set text.most_misfit=1
  decode other-children --exp exp/children
}

in_a_row() {  # without transcripts
  halve
  for methods in profile profile,mdl profile,mdl,pooled; do decode "bic+${methods//,/+}" --exp exp/bic --adapt $methods; done
}

run_stage 1 "prepare the corpus and its features" prepare
run_stage 2 "train $model on adults" train
run_stage 3 "decode the baselines" decode_baselines
run_stage 4 "adapt without transcripts" decode_adapted
run_stage 5 "adapt one model to other children, with their transcripts" adapt_to_children
run_stage 6 "run the four methods in a row" in_a_row
echo "The language model holds the test prompts. It compares acoustic models; these are not rates of open dictation."
report_steps steps unadapted bic-half-size bic+profile bic+profile+mdl bic+profile+mdl+pooled
report other-children
