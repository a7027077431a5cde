"""Stock Kaldi reads what we write. Tests of its scripts need KALDI_ROOT, and the others only its programs."""

import json
import shutil
from pathlib import Path

import pytest

import kaldiadapt
from benchmarks.protocols import subset
from kaldiadapt.io.text import write_text
from tests.helpers import AN4, KALDI_ROOT, contents, needs_kaldi, needs_kaldi_scripts, needs_shared, settings, shell

pytestmark = needs_kaldi
TEST, LANG = AN4 / "data/test", AN4 / "data/lang"
TOLERANCE = 0.3  # points of word error rate
BEST_PATHS = 'gunzip -c "${@:3}" | lattice-best-path --acoustic-scale=$ACWT ark:- ark,t:- |'
BEST_PATHS += """ awk 'NR == FNR { w[$2] = $1; next } { for (i = 2; i <= NF; i++) $i = w[$i]; print }' "$1" - > "$2" """
SEARCH = "--nj 2 --acwt 0.06 --max-active 1000 --skip-scoring true"


def stock_wer(data, graph, *lattices, acwt=0.06):
    shell(BEST_PATHS, graph / "words.txt", lattices[0].parent / "stock.txt", *lattices, env={"ACWT": str(acwt)})
    return kaldiadapt.score(data, lattices[0].parent / "stock.txt").wer


def as_recipe(folder):
    for name in ("steps", "utils"):
        (folder / name).symlink_to(Path(KALDI_ROOT or "") / "egs/wsj/s5" / name)
    (folder / "path.sh").touch()
    return folder


@pytest.fixture
def work(tmp_path):
    """A recipe folder with data that Kaldi's scripts may split."""
    for name in ("test", "train"):
        subset(AN4 / "data" / name, tmp_path / name, list)
    return as_recipe(tmp_path)


@needs_shared
@pytest.mark.parametrize("exp", ["tri1", "tri3"])
@pytest.mark.parametrize("method", ["fmllr", "mdl", "pooled", "profile", "auto", "profile,mdl,pooled"])
def test_the_printed_script_and_the_kaldi_engine_agree_with_our_decoder(work, exp, method):
    graph = AN4 / "exp" / exp / "graph"
    ours = kaldiadapt.decode(graph, TEST, work / "our result", adapt=method, jobs=kaldiadapt.Jobs(2))
    shell('"$@"', ours.folder / "decode_with_kaldi.sh", graph, work / "test", work / "lat.gz")
    acwt = json.loads((ours.folder / "adaptation.json").read_text()).get("acoustic_scale") or 0.06
    assert f"{acwt}" in (ours.folder / "decode_with_kaldi.sh").read_text()
    assert abs(stock_wer(TEST, graph, work / "lat.gz", acwt=acwt) - ours.score.wer) <= TOLERANCE
    engine = kaldiadapt.decode(
        graph, TEST, work / "engine", adapted=ours.folder, engine="kaldi", jobs=kaldiadapt.Jobs(2)
    )
    assert stock_wer(TEST, graph, engine.folder / "lat.1.gz", acwt=acwt) == engine.score.wer
    assert abs(engine.score.wer - ours.score.wer) <= TOLERANCE


@pytest.mark.parametrize("method", ["auto", "mdl,pooled"])
def test_kaldi_expands_compact_models_through_their_pipes(toy, tmp_path, method):
    adapted = toy.adapted(tmp_path / "a", method=method, settings=settings(output={"max_archive_megabytes": 0}))
    shell('"$@"', adapted / "decode_with_kaldi.sh", toy.graph, toy.test, tmp_path / "lat.gz")
    assert stock_wer(toy.test, toy.graph, tmp_path / "lat.gz") == toy.decoded(tmp_path / "d", adapted=adapted).score.wer


@needs_shared
@pytest.mark.parametrize("exp", ["tri1", "tri3"])
@pytest.mark.parametrize("kind", ["corpus", "bic", "export"])
@needs_kaldi_scripts
def test_stock_scripts_go_on_from_our_exp_dirs(work, exp, kind):
    source, out = AN4 / "exp" / exp, work / "exp"
    if kind == "bic":
        kaldiadapt.bic(AN4 / "data/train", LANG, source, out, num_gauss=1500, settings=settings(bic={"iterations": 2}))
        shell('steps/train_sat.sh --num-iters 3 --max-iter-inc 1 300 1500 train "$1" exp next', LANG, cwd=work)
    elif kind == "corpus":
        kaldiadapt.adapt(TEST, LANG, source, out, method="pooled", per="corpus")
    else:
        kaldiadapt.export(kaldiadapt.adapt(TEST, LANG, source, work / "a").folder, "fcaw", out)
    ours, is_sat = kaldiadapt.decode(source / "graph", TEST, work / "ours", exp=out), (out / "final.alimdl").exists()
    script = "decode_fmllr.sh --first-beam 13 --first-max-active 1000" if is_sat else "decode.sh"
    shell(f'steps/{script} {SEARCH} "$1" test exp/decode', source / "graph", cwd=work)
    lattices = sorted(out.glob("decode.si/lat.*.gz" if is_sat else "decode/lat.*.gz"))
    assert abs(stock_wer(TEST, source / "graph", *lattices) - ours.score.wer) <= TOLERANCE
    shell('steps/align_si.sh --nj 2 test "$1" exp ali', LANG, cwd=work)
    assert kaldiadapt.adapt(TEST, LANG, out, work / "again", method="pooled", ali=work / "ali").folder.exists()


@needs_kaldi_scripts
def test_stock_kaldi_accepts_the_starters_files(own, unadapted):
    shutil.copytree(own.train, own.root / "train")
    script = f"""
    utils/validate_lang.pl data/lang
    steps/decode.sh {SEARCH} exp/mono/graph data/test exp/mono/decode
    steps/align_si.sh --nj 2 train data/lang exp/mono exp/ali
    steps/train_deltas.sh --num-iters 3 --max-iter-inc 1 50 100 train data/lang exp/ali exp/tri
    """
    shell(script, cwd=as_recipe(own.root))
    assert abs(stock_wer(own.test, own.graph, *own.exp.glob("decode/lat.*.gz")) - unadapted.score.wer) <= TOLERANCE


def test_the_drop_in_script_leaves_lattices_for_local_score(own):
    (own.root / "local").mkdir()
    (own.root / "local/score.sh").write_text('#!/bin/sh\necho "$@" > scored\n')
    (own.root / "local/score.sh").chmod(0o755)
    shell("kaldiadapt-decode-fmllr --nj 2 --acwt 0.06 exp/mono/graph data/test exp/mono/decode", cwd=own.root)
    assert (own.root / "scored").read_text() == "--cmd run.pl data/test exp/mono/graph exp/mono/decode\n"
    assert (
        stock_wer(own.test, own.graph, *own.exp.glob("decode/lat.*.gz"))
        == kaldiadapt.score(own.test, own.exp / "decode").wer
    )


@needs_kaldi_scripts
def test_run_pl_gives_the_local_result(toy, tmp_path):
    launched = toy.adapted(tmp_path / "a", jobs=kaldiadapt.Jobs(2, f"{KALDI_ROOT}/egs/wsj/s5/utils/run.pl"))
    shutil.rmtree(launched / "log")
    assert contents(launched) == contents(toy.adapted(tmp_path / "b"))


@needs_kaldi_scripts
def test_a_stock_recipe_runs_to_its_end_with_its_three_lines_changed(own):
    shutil.copytree(own.train, own.root / "train")
    script = f"""
    kaldiadapt-align-fmllr --nj 2 --cmd run.pl train data/lang exp/mono exp/ali
    steps/train_sat.sh --num-iters 4 --max-iter-inc 2 50 100 train data/lang exp/ali exp/sat
    kaldiadapt make-graph data/lang exp/sat exp/sat/graph
    kaldiadapt-decode-fmllr {SEARCH} exp/sat/graph data/test exp/sat/decode
    steps/decode.sh {SEARCH} --transform-dir exp/sat/decode exp/sat/graph data/test exp/sat/again
    kaldiadapt-align-fmllr-lats --nj 2 train data/lang exp/sat exp/lats
    gunzip -c exp/lats/lat.*.gz | lattice-best-path ark:- ark,t:words ark:/dev/null
    """
    shell(script, cwd=as_recipe(own.root))
    sat = own.root / "exp/sat"
    first, ours, again = (
        stock_wer(own.test, sat / "graph", *sat.glob(f"{name}/lat.*.gz")) for name in ("decode.si", "decode", "again")
    )
    assert max(ours, again) < first
    assert len((own.root / "words").read_text().splitlines()) == len((own.train / "text").read_text().splitlines())


@pytest.mark.parametrize("method", ["mdl,pooled", "auto"])
@pytest.mark.parametrize("megabytes", [0, 200])
def test_the_script_runs_after_its_folder_has_moved(sat, tmp_path, method, megabytes):
    adapted = sat.adapted(tmp_path / "a", method=method, settings=settings(output={"max_archive_megabytes": megabytes}))
    moved = adapted.rename(tmp_path / "new place")
    shell('"$@"', moved / "decode_with_kaldi.sh", sat.graph, sat.test, tmp_path / "lat.gz")
    assert stock_wer(sat.test, sat.graph, tmp_path / "lat.gz") == sat.decoded(tmp_path / "d", adapted=moved).score.wer


def test_the_script_takes_the_speakers_that_were_found(own, tmp_path):
    ours = own.decoded(tmp_path / "a", adapt="auto", speakers="find", settings=settings(search={"acwt": 0.06}))
    (own.test / "cmvn.scp").unlink()
    shell('"$@"', ours.folder / "decode_with_kaldi.sh", own.graph, own.test, tmp_path / "lat.gz", cwd=own.root)
    assert stock_wer(own.test, own.graph, tmp_path / "lat.gz") == ours.score.wer


def test_stock_programs_read_our_lattices_without_a_warning(toy, tmp_path):
    lattices = toy.decoded(tmp_path / "d", lattices=True).folder / "lat.1.gz"
    script = """gunzip -c "$1" | lattice-align-words-lexicon "$2" "$3" ark:- ark:- 2> "$4" |
      lattice-to-ctm-conf ark:- - 2>> "$4" | wc -l"""
    count = shell(script, lattices, toy.lang / "phones/align_lexicon.int", toy.exp / "final.mdl", tmp_path / "log")
    assert int(count) > 100 and "WARNING" not in (tmp_path / "log").read_text()


def test_a_narrow_beam_finds_the_best_path_as_often_as_stocks(toy, tmp_path):
    def words(beam):
        found = toy.decoded(tmp_path / "d", engine=engine, settings=settings(search={"beam": beam, "acwt": 0.2}))
        return (found.folder / "hyp.txt").read_text().splitlines()

    kept = {}
    for engine in ("builtin", "kaldi"):
        kept[engine] = sum(a == b for a, b in zip(words(2), words(100), strict=True))
    assert kept["builtin"] >= kept["kaldi"]


QSUB = """#!/usr/bin/env bash
# Runs an array job at once, with only the environment that its scheduler would pass on.
printf '%s\\n' "$@" >> "$WORDS"
[[ " $* " =~ (-t\\ |--array\\ )1[:-]([0-9]+) ]]
for job in $(seq "${BASH_REMATCH[2]}"); do
  env -i PATH="$PATH" SGE_TASK_ID=$job SLURM_ARRAY_TASK_ID=$job bash "${@: -1}" > /dev/null 2>&1
done
echo "Your job-array 1.1-2:1 (a) has been submitted. Submitted batch job 1"
"""


@needs_kaldi_scripts
@pytest.mark.parametrize("launcher", ["queue.pl", "slurm.pl"])
def test_the_scheduler_gets_the_words_that_a_stock_script_gives_it(own, tmp_path, launcher):
    for name in ("qsub", "sbatch", "qstat", "squeue"):
        write_text(tmp_path / "bin" / name, QSUB if name in ("qsub", "sbatch") else "#!/bin/sh\n")
        (tmp_path / "bin" / name).chmod(0o755)
    script = f"""
    export PATH={tmp_path}/bin:$PATH cmd="{launcher} --mem 2G -l 'arch=*64'"
    WORDS=theirs $cmd JOB=1:2 exp/stock/log/a.JOB.log true
    WORDS=ours kaldiadapt decode exp/mono/graph data/test exp/ours --nj 2 --cmd "$cmd"
    """
    shell(script, cwd=as_recipe(own.root))
    ours, theirs = ([w for w in (own.root / n).read_text().splitlines() if "/q/" not in w] for n in ("ours", "theirs"))
    # The launchers take their options from a Perl hash, in no fixed order.
    assert sorted(ours) == sorted(theirs) and "arch=*64" in ours and (own.root / "exp/ours/hyp.txt").exists()
