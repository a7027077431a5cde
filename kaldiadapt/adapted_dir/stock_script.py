"""The stock Kaldi commands that decode with an adapted dir."""

import shlex
from pathlib import Path

from kaldiadapt.features.pipeline import Pipeline
from kaldiadapt.io.models import emit_gmm, emit_model
from kaldiadapt.io.text import write_text
from kaldiadapt.io.tokens import encode
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.system import System
from kaldiadapt.settings import SearchSettings

_STOCK_MAX_ACTIVE = 7000  # where no graph is known
SCRIPT = "decode_with_kaldi.sh"
PROGRAMS = {"transform": "gmm-latgen-faster", "regtree": "gmm-latgen-faster-regtree-fmllr", "models": "gmm-latgen-map"}
PROGRAMS["models+regtree"] = PROGRAMS["regtree"]
_HEAD = """#!/usr/bin/env bash
# Decodes with stock Kaldi programs, which must be on PATH.
set -euo pipefail
[ $# = 3 ] || { echo "Usage: $0 GRAPH DATA LATTICES.gz" >&2; exit 2; }
graph=$1 data=$2 lattices=$3 here=$(dirname "$0") work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export KALDIADAPT_ADAPTED=$here
[ ! -f "$here/models.scp" ] || awk '/[|]$/ { print; next } { n = split($0, part, ":")
  print $1, ENVIRON["KALDIADAPT_ADAPTED"] "/models.ark:" part[n] }' "$here/models.scp" > "$work/models.scp"
%s
touch "$work/adapted" "$work/unadapted" "$work/adapted.scp" "$work/unadapted.scp"
awk -v fallback=%s -v work="$work" 'FILENAME == ARGV[1] { by_utt[$1] = $2; next }
  FILENAME == ARGV[2] { by_spk[$1] = $2; next } FILENAME == ARGV[3] { unchanged[$1]; next }
  { key = $1 in by_utt ? by_utt[$1] : $2 in by_spk ? by_spk[$2] : fallback }
  key == "" && !told[$2]++ { print "No adapted model for " $2 ", who stays unadapted" > "/dev/stderr" }
  { print $1, key > (work "/" (key == "" || key in unchanged ? "unadapted" : "adapted")) }' \\
  "$here/utt2model" "$here/spk2model" "$here/unchanged" "$utt2spk"
"""
_SPEAKERS = "utt2spk=$data/utt2spk cmvn=scp:$data/cmvn.scp"
_OWN_SPEAKERS = """utt2spk=$here/utt2spk cmvn=ark:$here/cmvn.ark
awk 'NR == FNR { known[$1]; next } !($1 in known) { print "No voice was found for " $1 > "/dev/stderr"; exit 1 }' \\
  "$utt2spk" "$data/feats.scp\""""
# No stock decoder takes a table of models with class transforms, so this one is called for each model.
_EACH_MODEL = """while read -r key entry; do
  awk -v key="$key" '$2 "" == key' "$work/adapted" > "$work/own" && [ -s "$work/own" ] || continue
  {{ cat "$here/transitions"; {mixtures}; }} > "$work/own.mdl"
  {pipeline} "ark,scp:$(mktemp "$work/XXXXXX"),$work/own.scp"
  cat "$work/own.scp" >> "$work/adapted.scp"
done < "$here/models.scp"
"""
# An entry of models.scp is a command, or a file and an offset. What follows the two bytes of its header is wanted.
_MIXTURES = """if [[ $entry == *'|' ]]; then bash -c "${entry%|}" | tail -c +3
    else (set +o pipefail; tail -c +$((${entry##*:} + 3)) "$here/models.ark" | head -c SIZE); fi"""
_TAIL = """LC_ALL=C sort "$work"/{adapted,unadapted}.scp | lattice-copy scp:- ark:- | gzip -c > "$lattices"
"""


def search_flags(search: SearchSettings) -> list[str]:
    flags = {"acoustic-scale": search.acwt, "beam": search.beam, "lattice-beam": search.lattice_beam}
    most = search.max_active or _STOCK_MAX_ACTIVE
    flags |= {"max-active": most, "min-active": min(200, most)}
    return [*(f"--{name}={value}" for name, value in flags.items()), "--allow-partial=true"]


def _feature_commands(pipeline: Pipeline) -> list[str]:
    options = f"--norm-means={pipeline.norm_means} --norm-vars={pipeline.norm_vars}".lower()
    if pipeline.skip_dims:
        options += f" --skip-dims={':'.join(map(str, pipeline.skip_dims))}"
    cmvn = f'apply-cmvn {options} --utt2spk="ark:$utt2spk" "$cmvn" scp:- ark:-'
    if pipeline.matrix is None:
        return [
            cmvn,
            f"add-deltas --delta-order={pipeline.delta_order} --delta-window={pipeline.delta_window} ark:- ark:-",
        ]
    splice = f"splice-feats --left-context={pipeline.left_context} --right-context={pipeline.right_context} ark:- ark:-"
    return [cmvn, splice, 'transform-feats "$here/base/final.mat" ark:- ark:-']


def write_kaldi_script(
    folder: Path,
    kind: str,
    system: System,
    search: SearchSettings,
    default: str | None,
    transforms: str,
    *,
    has_own_speakers: bool,
) -> None:
    """A speaker without a change gets the model for unknown speakers, which on a SAT system is not final.mdl."""
    model, graph, keys = '"$here/base/final.mdl"', '"$graph/HCLG.fst"', '--utt2spk="ark:$work/adapted"'
    classes = f'"$here/regtree" {graph} ark:- "ark:$here/regtree_trans.ark"'
    arguments = {
        "transform": f"{model} {graph} ark:-",
        "regtree": f"{keys} {model} {classes}",
        "models": f'{keys} {model} "scp:$work/models.scp" {graph} ark:-',
        "models+regtree": f'{keys} "$work/own.mdl" {classes}',
    }
    flags, unadapted = " ".join(search_flags(search)), "final.alimdl" if system.is_sat else "final.mdl"

    def pipeline(name: str, *decoder: str) -> str:
        chosen = f"""awk 'NR == FNR {{ own[$1]; next }} $1 in own' "$work/{name}" "$data/feats.scp\""""
        return " |\n  ".join([chosen, *_feature_commands(system.pipeline), *decoder])

    def at_once(name: str, *decoder: str) -> str:
        return f'[ ! -s "$work/{name}" ] || {pipeline(name, *decoder)} "ark,scp:$work/{name}.ark,$work/{name}.scp"\n'

    decoder = [f"{PROGRAMS[kind]} {flags} \\\n    {arguments[kind]}"]
    if (folder / transforms).exists():
        decoder.insert(0, f'transform-feats {keys} "ark:$here/{transforms}" ark:- ark:-')
    adapted = at_once("adapted", *decoder)
    if kind == "models+regtree":
        mixtures = encode(system.gmm, emit_gmm)[2:]
        whole = encode(AcousticModel(system.transitions, system.gmm), emit_model)
        (folder / "transitions").write_bytes(whole[: -len(mixtures)])
        command = _MIXTURES.replace("SIZE", str(len(mixtures)))
        adapted = _EACH_MODEL.format(mixtures=command, pipeline=pipeline("own", *decoder))
    rest = at_once("unadapted", f'{PROGRAMS["transform"]} {flags} \\\n    "$here/base/{unadapted}" {graph} ark:-')
    write_text(
        folder / SCRIPT,
        _HEAD % (_OWN_SPEAKERS if has_own_speakers else _SPEAKERS, shlex.quote(default or "")) + adapted + rest + _TAIL,
    )
    (folder / SCRIPT).chmod(0o755)
