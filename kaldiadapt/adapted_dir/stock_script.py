"""The stock Kaldi commands that decode with an adapted dir."""

import shlex
from pathlib import Path

from kaldiadapt.features.pipeline import Pipeline
from kaldiadapt.io.text import write_text
from kaldiadapt.settings import SearchSettings

SCRIPT = "decode_with_kaldi.sh"
PROGRAMS = {"transform": "gmm-latgen-faster", "regtree": "gmm-latgen-faster-regtree-fmllr", "models": "gmm-latgen-map"}
_HEAD = """#!/usr/bin/env bash
# Decodes with stock Kaldi programs, which must be on PATH.
set -euo pipefail
[ $# = 3 ] || { echo "Usage: $0 GRAPH DATA LATTICES.gz" >&2; exit 2; }
graph=$1 data=$2 lattices=$3 here=$(dirname "$0") map=$(mktemp)
trap 'rm -f "$map"' EXIT
awk -v fallback=%s 'FILENAME == ARGV[1] { by_utt[$1] = $2; next } FILENAME == ARGV[2] { by_spk[$1] = $2; next }
  { key = $1 in by_utt ? by_utt[$1] : $2 in by_spk ? by_spk[$2] : fallback }
  key == "" { print "No adapted model for " $1 > "/dev/stderr"; exit 1 }
  { print $1, key }' "$here/utt2model" "$here/spk2model" "$data/utt2spk" > "$map"
"""


def search_flags(search: SearchSettings) -> list[str]:
    flags = {"acoustic-scale": search.acwt, "beam": search.beam, "lattice-beam": search.lattice_beam}
    flags |= {"max-active": search.max_active, "min-active": min(200, search.max_active)}
    return [*(f"--{name}={value}" for name, value in flags.items()), "--allow-partial=true"]


def _feature_commands(pipeline: Pipeline) -> list[str]:
    options = f"--norm-means={pipeline.norm_means} --norm-vars={pipeline.norm_vars}".lower()
    if pipeline.skip_dims:
        options += f" --skip-dims={':'.join(map(str, pipeline.skip_dims))}"
    cmvn = f'apply-cmvn {options} --utt2spk="ark:$data/utt2spk" "scp:$data/cmvn.scp" "scp:$data/feats.scp" ark:-'
    if pipeline.matrix is None:
        return [
            cmvn,
            f"add-deltas --delta-order={pipeline.delta_order} --delta-window={pipeline.delta_window} ark:- ark:-",
        ]
    splice = f"splice-feats --left-context={pipeline.left_context} --right-context={pipeline.right_context} ark:- ark:-"
    return [cmvn, splice, 'transform-feats "$here/base/final.mat" ark:- ark:-']


def write_kaldi_script(
    folder: Path, kind: str, pipeline: Pipeline, search: SearchSettings, default: str | None
) -> None:
    commands, model, graph = _feature_commands(pipeline), '"$here/base/final.mdl"', '"$graph/HCLG.fst"'
    if (folder / "trans.1").exists():
        commands.append('transform-feats --utt2spk="ark:$map" "ark:$here/trans.1" ark:- ark:-')
    arguments = {
        "transform": f"{model} {graph} ark:-",
        "regtree": f'--utt2spk="ark:$map" {model} "$here/regtree" {graph} ark:- "ark:$here/regtree_trans.ark"',
        "models": f'--utt2spk="ark:$map" {model} "scp:$here/models.scp" {graph} ark:-',
    }[kind]
    commands += [
        f"{PROGRAMS[kind]} {' '.join(search_flags(search))} \\\n    {arguments} ark:-",
        'gzip -c > "$lattices"',
    ]
    write_text(folder / SCRIPT, _HEAD % shlex.quote(default or "") + " |\n  ".join(commands) + "\n")
    (folder / SCRIPT).chmod(0o755)
