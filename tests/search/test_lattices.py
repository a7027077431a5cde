"""The determiniser and the graphs, against enumeration."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import kaldiadapt
from kaldiadapt.io.fsts import encode_fst, read_fst
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.lattices import encode_lattice, parse_lattice
from kaldiadapt.io.models import read_model
from kaldiadapt.io.tables import read_archive
from kaldiadapt.io.text import read_transcripts
from kaldiadapt.io.tokens import Reader
from kaldiadapt.model.graph import Graph
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.runtime.transcribed import Transcribed
from kaldiadapt.search.decoder import Decoder
from kaldiadapt.search.engine import Beam, Engine
from kaldiadapt.search.lattices.determinise import determinised
from kaldiadapt.search.network import Network
from kaldiadapt.search.reference import ReferenceSearcher
from kaldiadapt.search.transcript_graph import word_chain
from kaldiadapt.search.word_frequencies import word_frequencies
from kaldiadapt.settings import Settings
from tests.helpers import AN4, ctm, needs_shared


def random_search(toy, seed, frames=5):
    model, random = read_model(toy.exp / "final.mdl"), np.random.default_rng(seed)
    labels, words = random.integers(1, model.transitions.num_ids, 10), random.choice([0, 0, 1, 2], 10)
    edges = [(n % 4, labels[n], words[n], random.random(), random.integers(4)) for n in range(10)]
    graph = Graph.from_edges([*edges, (0, 0, 3, 0.3, 1), (1, 0, 0, 0.2, 3)], dict.fromkeys(range(4), 0.5))
    feats = random.standard_normal((frames, 12), np.float32)
    costs = -model.loglikes(feats)[:, model.transitions.pdf_of_id]

    def paths(state, said, ids, graph_cost, acoustic_cost):
        if len(ids) == frames:
            yield said, (graph_cost + 0.5, acoustic_cost, ids)
        for label, word, cost, target in graph.leaving(state):
            now = (*said, word) if word else said
            if label == 0:
                yield from paths(target, now, ids, graph_cost + cost, acoustic_cost)
            elif len(ids) < frames:
                yield from paths(target, now, [*ids, label], graph_cost + cost, acoustic_cost + costs[len(ids), label])

    raw = Engine().search(Network.of(graph, model.transitions.pdf_of_id), model, feats, Beam(0.05, 1000, lattice=1000))
    return raw, list(paths(0, (), [], 0.0, 0.0))


@pytest.mark.parametrize("seed", range(4))
def test_a_lattice_pruned_at_another_scale_has_its_best_paths_with_unscaled_costs(toy, seed):
    raw, paths = random_search(toy, seed)
    best = {}
    for said, (graph_cost, acoustic_cost, _) in paths:
        best[said] = min(best.get(said, np.inf), graph_cost + 0.02 * acoustic_cost)
    lattice = parse_lattice(Reader(encode_lattice(determinised(raw.at_scale(0.4), 1000)[0]), "lattice"))
    found = {said: path[0] + 0.02 * path[1] for said, path in lattice_paths(lattice)}
    assert best and found == pytest.approx(best, abs=0.01)


def total(path):
    return path[0] + 0.05 * path[1]


def lattice_paths(lattice, state=None):
    for arc in (arc for arc in lattice.arcs if arc.source == (lattice.start if state is None else state)):
        onward = [((), (0, 0, []))] if arc.target < 0 else lattice_paths(lattice, arc.target)
        for words, (graph_cost, acoustic_cost, ids) in onward:
            said = (arc.word, *words) if arc.word else words
            yield said, (graph_cost + arc.graph_cost, acoustic_cost + arc.acoustic_cost, [*arc.ids, *ids])


@pytest.mark.parametrize("beam", [1000.0, 2.0])
@pytest.mark.parametrize("seed", range(8))
def test_each_word_sequence_within_the_beam_has_its_best_path_once(toy, seed, beam):
    raw, paths = random_search(toy, seed)
    best = dict(sorted(paths, key=lambda pair: -total(pair[1])))
    found = list(lattice_paths(parse_lattice(Reader(encode_lattice(determinised(raw, beam)[0]), "ours"))))
    lowest = min(map(total, best.values()))
    wanted = {words for words, path in best.items() if total(path) < lowest + beam - 0.01}
    assert len(found) == len(dict(found)) and wanted <= set(dict(found))
    for words in wanted:
        graph_cost, acoustic_cost, ids = dict(found)[words]
        tied = [path for said, path in paths if said == words and total(path) < total(best[words]) + 1e-3]
        assert any(ids == path[2] and (graph_cost, acoustic_cost) == pytest.approx(path[:2], abs=0.05) for path in tied)
    assert beam > 100 or len(found) < len(best) or wanted == set(best)


def test_a_word_without_rivals_is_certain_and_twins_share_their_confidence(toy):
    model, feats = read_model(toy.exp / "final.mdl"), np.zeros((2, 12), np.float32)
    graph = Graph.from_edges([(0, 5, 1, 0.0, 1), (1, 7, 2, 0.0, 2), (1, 7, 3, np.log(3), 2)], {2: 0.0})
    raw = Decoder(graph, model.transitions).decode(model, feats, Beam(0.1, 10, lattice=10)).raw
    assert raw.path.words.tolist() == [1, 2]
    assert_allclose(raw.word_confidences(1.0), [1, 0.75], atol=1e-3)


def test_decode_writes_lattices_and_times_that_agree_with_its_words(toy, tmp_path):
    out = toy.decoded(tmp_path / "d", toy.train, lattices=True, ctm=True).folder
    hyps, symbols = read_transcripts(out / "hyp.txt"), Lang(toy.graph).words
    for utt, lattice in read_archive(out / "lat.1.gz", parse_lattice).items():
        assert [symbols[word] for word in lattice.best_words(Settings().search.acwt)] == hyps[utt]
    aligned = kaldiadapt.align(toy.train, toy.lang, toy.exp, tmp_path / "a").folder
    ours, forced = (ctm(folder / "words.ctm") for folder in (out, aligned))
    assert all(0 < float(row[5]) <= 1 for row in ours)
    assert len({tuple(row[:5]) for row in ours} & set(map(tuple, forced))) > 0.95 * len(forced)


def test_the_reference_search_refuses_to_promise_lattices(toy, tmp_path, refused):
    flags = "--lattices", "--set", "search.backend=kaldi-decoder"
    assert "keeps no lattice" in refused("decode", toy.graph, toy.test, tmp_path, *flags)


def test_alignments_equal_those_of_the_reference_search(toy):
    inputs = Transcribed(Request(Paths(data=toy.test, lang=toy.lang, exp=toy.exp)))
    model = inputs.system.unadapted
    for utt in inputs.data.utterances_of["x"]:
        feats, words = inputs.data.features(utt, inputs.system), inputs.text[utt].ids
        graph = inputs.aligner.compiler.expand(word_chain(words)).graph
        expected = ReferenceSearcher(graph, model.transitions).search(model, feats, Beam(0.1, 200))
        assert np.array_equal(
            inputs.aligner.search(model, feats, words, Beam(0.1, 200)).path.alignment, expected.alignment
        )


def test_a_graph_follows_the_grammar_of_its_lang_dir(own, tmp_path):
    ids = Lang(own.lang).word_ids
    edges = [(place, ids[word], ids[word], 0.0, place + 1) for place in range(2) for word in ("bat", "kit")]
    (own.lang / "G.fst").write_bytes(encode_fst(Graph.from_edges(edges, {2: 0.0})))
    graph = kaldiadapt.make_graph(own.lang, own.exp, tmp_path / "graph").folder
    kaldiadapt.decode(graph, own.train, tmp_path / "d", exp=own.exp)
    sentences = set(map(tuple, read_transcripts(tmp_path / "d/hyp.txt").values()))
    assert sentences == set(itertools.product(["bat", "kit"], repeat=2))


def test_word_frequencies_are_those_of_the_grammar(own, tmp_path):
    ids, shares = Lang(own.lang).word_ids, {"bat": 0.5, "kit": 0.2, "tab": 0.1}
    edges = [(0, ids[word], ids[word], -np.log(share), 0) for word, share in shares.items()]
    (own.lang / "G.fst").write_bytes(encode_fst(Graph.from_edges(edges, {0: -np.log(0.2)})))
    graph = read_fst(kaldiadapt.make_graph(own.lang, own.exp, tmp_path / "graph").folder / "HCLG.fst")
    found = word_frequencies(graph, read_model(own.exp / "final.mdl").transitions, len(ids))
    assert_allclose([found[ids[word]] for word in shares], np.array(list(shares.values())) / 0.8, atol=0.02)


@needs_shared
def test_a_triphone_graph_scores_as_that_of_mkgraph(tmp_path):
    exp, scores = AN4 / "exp/tri1", []
    for graph in (kaldiadapt.make_graph(AN4 / "data/lang", exp, tmp_path).folder, exp / "graph"):
        inputs = Inputs(Request(Paths(data=AN4 / "data/test", exp=exp, graph=graph)))
        feats = (inputs.data.features(utt, inputs.system) for utt in list(inputs.data.speaker_of)[::6])
        scores.append([inputs.decoder.decode(inputs.system.unadapted, x, Beam(0.1, 40)).path.score for x in feats])
    assert_allclose(*scores, atol=0.05)
