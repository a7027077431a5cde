#!/usr/bin/env bash
# Each method on a Kaldi recipe that you already have. Its folder is only read. The lines to copy are in local/.
set -euo pipefail
recipe=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
system= model=exp/tri1 lang=data/lang train=data/train adapt=data/adapt test=data/test
options="system model lang train adapt test"
usage="--system YOUR_RECIPE [--model $model] [--lang $lang] [--train $train] [--adapt $adapt] [--test $test]"
. "$recipe/../../common/recipe.sh"
[ -d "$system" ] || fail "name your recipe's folder with --system."
for name in model lang train adapt test; do
  [[ ${!name} == /* ]] || printf -v $name %s "$system/${!name}"
done
flags=(--config conf/settings.yaml "${jobs[@]}")
. local/methods.sh

run_stage 1 "decode as it is" unadapted
run_stage 2 "adapt without transcripts" without_transcripts
run_stage 3 "adapt with transcripts" with_transcripts
run_stage 4 "resize" resize
kaldiadapt compare "$test" exp/decode/{unadapted,auto,profile,mdl,pooled,bic} exp/report
