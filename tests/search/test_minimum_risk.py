import itertools

import kaldialign
import numpy as np

from kaldiadapt.io.expdir import read_system
from kaldiadapt.runtime.labelling import Untranscribed
from kaldiadapt.runtime.request import Paths, Request
from kaldiadapt.search.engine import Beam
from kaldiadapt.search.kernels import LINK
from kaldiadapt.search.lattices.minimum_risk import minimum_risk_links, with_minimum_risk_path
from tests.helpers import settings


def chosen(sentences):
    """From a lattice with one path for each of {words: posterior}."""
    rows, words, state, end = [], [], 0, sum(map(len, sentences)) + 1
    for sentence, posterior in sentences.items():
        states = [0, *range(state + 1, state + len(sentence) + 1), end]
        rows += [(a, b, 0, 0 if a else -np.log(posterior)) for a, b in itertools.pairwise(states)]
        words, state = [*words, *sentence, 0], state + len(sentence)
    words, best = np.array(words), np.array(max(sentences, key=sentences.get), int)
    return tuple(words[minimum_risk_links(np.array(rows, LINK), words, best, 1.0)][:-1])


def risk(sentence, sentences):
    return sum(p * kaldialign.edit_distance([0, *other], [0, *sentence])["total"] for other, p in sentences.items())


def test_words_that_most_paths_agree_on_beat_the_likeliest_path():
    assert chosen({(1, 2): 0.4, (3, 4): 0.3, (3, 2): 0.1, (3, 5): 0.2}) == (3, 2)
    assert chosen({(1, 2, 3): 0.4, (1, 4): 0.3, (1, 3): 0.3}) == (1, 3)
    assert chosen({(1,): 0.4, (3, 1, 2): 0.25, (1, 2): 0.35}) == (1, 2)
    assert chosen({(1,): 0.4, (): 0.35, (2,): 0.25}) == (1,)
    assert chosen({(): 1.0}) == ()


def test_the_choice_is_a_path_and_has_most_of_the_gain_of_a_brute_force_search():
    """Not all: as in Kaldi, two words that are inserted side by side share one bin."""
    random, totals = np.random.default_rng(0), np.zeros(3)
    for _ in range(100):
        slots = random.integers(0, 3, (12, 4)) * random.integers(0, 2, 4)
        distinct = {tuple(3 * place + word for place, word in enumerate(row) if word) for row in slots.tolist()}
        sentences = dict(zip(sorted(distinct), random.dirichlet(np.full(len(distinct), 3)), strict=True))
        risks = {one: risk(one, sentences) for one in sentences}
        totals += risks[max(sentences, key=sentences.get)], risks[chosen(sentences)], min(risks.values())
    likeliest, ours, least = totals
    assert ours - least < likeliest - ours


def test_the_path_in_a_decoders_lattice_is_whole_and_has_its_own_score(toy):
    inputs = Untranscribed(Request(Paths(data=toy.test, exp=toy.exp, graph=toy.graph), settings()))
    system, changed = read_system(toy.exp), 0
    for utt in inputs.data.speaker_of:
        feats = inputs.data.features(utt, system)
        raw = inputs.decoder.decode(system.unadapted, feats, Beam(0.03, 13, lattice=6)).raw
        new = with_minimum_risk_path(raw, 1.0)
        links = new.links[new.best]
        assert len(new.path.alignment) == len(feats) and np.array_equal(links["source"][1:], links["target"][:-1])
        cost = links["cost"].sum() + new.end_costs[links["target"][-1]] + new.floors.sum()
        assert abs(new.path.score + cost) < 0.01 and raw.path.score - 4.6 <= new.path.score <= raw.path.score + 0.01
        changed += not np.array_equal(new.path.words, raw.path.words)
    assert changed
