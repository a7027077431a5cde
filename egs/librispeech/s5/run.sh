#!/usr/bin/env bash
# Mini LibriSpeech (Panayotov et al., ICASSP 2015) with an open-vocabulary trigram: stock fMLLR beside ours.
set -euo pipefail
recipe=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
corpus= lm= options="corpus lm" usage="[--corpus DIR] [--lm DIR]"
. "$recipe/../../common/recipe.sh"
test=dev-clean-2 pdfs=2500 gaussians=15000
. "$common/real_speech.sh"

prepare() {
  python local/prepare.py data/local "$corpus" "$lm"
  kaldiadapt make-data data/local/train-clean-5.jsonl.gz data/train "${jobs[@]}"
  kaldiadapt make-data data/local/$test.jsonl.gz data/$test "${jobs[@]}"
}

run_stage 1 "prepare the corpus and its features" prepare
run_stage 2 "train $model" train
run_stage 3 "decode the baselines" decode_baselines
run_stage 4 "adapt without transcripts" decode_adapted
report
