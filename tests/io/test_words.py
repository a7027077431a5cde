"""Transcripts and lexicons as people write them."""

import unicodedata

import numpy as np
import pytest

import kaldiadapt
from benchmarks.protocols import subset
from kaldiadapt.io.lang import Lang
from kaldiadapt.io.lexicons import Pronunciation, read_lexicon
from kaldiadapt.io.spelling import Speller
from kaldiadapt.io.text import read_table, read_transcripts, write_rows, write_text
from tests.helpers import AN4, DIGITS, contents, needs_shared
from tests.toy import LEXICON, utterances, write_data

VOCABULARY = ["DON'T", "MR.", "'EM", "WELL", "KNOWN", "CAFÉ", "[NOISE]", "LAUGHTER", "US", "us", "3", "5"]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ('Don\u2019t, Mr. "well-known" \u2014 \'em!', ["DON'T", "MR.", "WELL", "KNOWN", "'EM"]),
        ("cafe\u0301\u2026 [noise] 'well' well\u00a0known", ["CAFÉ", "[NOISE]", "WELL", "WELL", "KNOWN"]),
        ("us, US. Us [laughter] 3.5 well-done &", ["us", "US", None, None, None, "WELL", None, None]),
        ("we\u200dll\u200e \u2060known\ufe0f well\u200bknown \u200f", ["WELL", "KNOWN", "WELL", "KNOWN"]),
        ("well,zebra zebra\u00a0known", ["WELL", None, None, "KNOWN"]),
    ],
)
def test_words_are_matched_only_where_that_is_unambiguous(written, expected):
    spelt = Speller({word: number for number, word in enumerate(VOCABULARY, 1)}).spelt(written.split(" "))
    assert [VOCABULARY[number - 1] if number else None for number in spelt.ids] == expected


def rewritten(data, change):
    write_rows(data / "text", ((utt, *change(words)) for utt, words in read_transcripts(data / "text").items()))


def test_case_and_punctuation_give_the_clean_result_and_are_told(own, unadapted, tmp_path, caplog):
    clean = contents(own.adapted(tmp_path / "a", method="pooled"))["models.ark"]
    for data in (own.adapt, own.test):
        rewritten(
            data, lambda words: [f"{words[0].title()},", "\u2013", *map(str.upper, words[1:-1]), f"{words[-1]}?!"]
        )
    assert contents(own.adapted(tmp_path / "b", method="pooled"))["models.ark"] == clean
    assert own.decoded(tmp_path / "d").score == unadapted.score and caplog.text.count("letter case or punctuation") == 2
    assert kaldiadapt.score(own.test, tmp_path / "d").wer > 90 and "punctuation alone" in caplog.text


def test_unknown_words_are_counted_and_too_many_stop_the_run(own, tmp_path, caplog, refused):
    rewritten(own.adapt, lambda words: [*words, "zebra"])
    own.adapted(tmp_path / "a", method="fmllr")
    assert "20.0% of its words are not in the lexicon, most often zebra (36)" in caplog.text
    rewritten(own.adapt, lambda words: map(str.upper, words))
    flags = "--set", "text.match_spelling=false"
    assert "letter case" in refused("adapt", own.adapt, own.lang, own.exp, tmp_path / "b", *flags)


def test_ids_in_another_unicode_form_and_a_quoted_version_are_taken(toy, tmp_path):
    data = write_data(tmp_path / "data", utterances("josé", 2, 0.1))
    (data / "text").write_text(unicodedata.normalize("NFD", (data / "text").read_text()))
    write_text(tmp_path / "c.yaml", 'version: "1"\n')
    chosen = kaldiadapt.load_settings(tmp_path / "c.yaml")
    assert kaldiadapt.align(data, toy.lang, toy.exp, tmp_path / "a", settings=chosen).skipped == {}


def test_a_text_of_other_speech_is_left_out_and_listed(toy, tmp_path):
    short = list(utterances("t0", 40, 0.05, "fit").values())
    items = {
        f"t0-{n}": (
            "t0",
            [w for _, words, _ in short[n::10] for w in words],
            np.concatenate([x for _, _, x in short[n::10]]),
        )
        for n in range(10)
    }
    items["t0-3"] = ("t0", items["t0-4"][1], items["t0-3"][2])
    data = write_data(tmp_path / "data", items)
    skipped = kaldiadapt.adapt(data, toy.lang, toy.exp, tmp_path / "a", method="pooled").skipped
    assert list(skipped) == ["t0-3"] and "does not fit" in skipped["t0-3"]
    aligned = kaldiadapt.align(data, toy.lang, toy.exp, tmp_path / "b")
    assert aligned.skipped == {} and list(read_table(aligned.folder / "remarks.txt")) == ["t0-3"]


@needs_shared
@pytest.mark.parametrize(("system", "name"), [(AN4, "test"), (DIGITS, "adapt")])
def test_texts_under_the_wrong_ids_stop_the_run(tmp_path, refused, system, name):
    data = subset(system / "data" / name, tmp_path / "data", lambda utts: utts[:13])
    text = read_table(data / "text")
    write_rows(data / "text", zip(text, np.roll(list(text.values()), 1), strict=True))
    arguments = data, system / "data/lang", system / "exp/tri1", tmp_path / "a", "--method", "pooled"
    assert "does not fit" in refused("adapt", *arguments)


LEXICONS = {
    "plain": ("ONE W AH N\nONE HH W AH N\n", [1, 1], [(), ()]),
    "lexiconp": ("ONE 1 W AH N\nONE 0.4 HH W AH N\n", [0.4, 1], [(), ()]),
    "silprob": ("ONE 1.0 0.2 1.1 0.9 W AH N\nONE 4e-1 0.3 1 1 HH W AH N\n", [0.4, 1], [(0.3, 1, 1), (0.2, 1.1, 0.9)]),
    "mfa": ("ONE\tW AH N\nONE\t0.4\t0.3\t1.0\t1.0\tHH W AH N\n", [0.4, 1], [(0.3, 1, 1), ()]),
    "cmudict": (";;; # CMUdict, déjà\nONE  W AH N\nONE(2)  HH W AH N # old\n", [1, 1], [(), ()]),
}


@pytest.mark.parametrize("kind", LEXICONS)
def test_each_kind_of_lexicon(tmp_path, kind):
    text, probabilities, pauses = LEXICONS[kind]
    (tmp_path / "lexicon").write_bytes(text.encode("latin-1"))
    spoken = [("HH", "W", "AH", "N"), ("W", "AH", "N")]
    assert read_lexicon(tmp_path / "lexicon") == [
        Pronunciation("ONE", *row) for row in zip(spoken, probabilities, pauses, strict=True)
    ]


def test_digits_can_be_phones_and_odd_numbers_are_refused(tmp_path):
    write_text(tmp_path / "lexicon", "eux 2\noeuf 9 f\n")
    assert [entry.phones for entry in read_lexicon(tmp_path / "lexicon")] == [("2",), ("9", "f")]
    for line in ("a 1.5 x", "a 0.5 0.5 x", "a 0,5 x"):
        write_text(tmp_path / "lexicon", line)
        with pytest.raises(kaldiadapt.KaldiAdaptError, match="line 1"):
            read_lexicon(tmp_path / "lexicon")


@pytest.mark.parametrize(("numbers", "odds"), [("0.4", 0.5 * 0.4 * 0.5), ("0.4 0.3 2.0 0.8", 0.5 * 0.8 * 0.4 * 0.3)])
def test_probabilities_reach_the_lexicons_weights(tmp_path, numbers, odds):
    write_text(tmp_path / "lexicon", f"ONE {numbers} W N\n")
    lang = Lang(kaldiadapt.prepare_lang(tmp_path / "lexicon", tmp_path / "lang").folder)

    def probability(state, phones):
        ending = 0 if phones else np.exp(-lang.lexicon.finals[state])
        steps = [arc for arc in lang.lexicon.leaving(state) if arc[0] == 0 or [lang.phones[arc[0]]] == phones[:1]]
        return ending + sum(
            np.exp(-cost) * probability(target, phones[bool(phone) :]) for phone, _, cost, target in steps
        )

    assert probability(lang.lexicon.start, ["W", "N", "SIL"]) == pytest.approx(odds, rel=1e-4)


def test_a_lexicon_with_pause_probabilities_aligns_and_decodes(toy, tmp_path):
    write_rows(tmp_path / "lexicon", ((word, 0.9, 0.2, 1.1, 0.9, spoken) for word, spoken in LEXICON.items()))
    lang = kaldiadapt.prepare_lang(tmp_path / "lexicon", tmp_path / "lang").folder
    assert kaldiadapt.align(toy.train, lang, toy.exp, tmp_path / "a").skipped == {}
    graph = kaldiadapt.make_graph(lang, toy.exp, tmp_path / "graph").folder
    assert kaldiadapt.decode(graph, toy.train, tmp_path / "d", exp=toy.exp).score.wer < 5
