"""Where the words of a path begin and end."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from kaldiadapt.arrays import Array
from kaldiadapt.model.transitions import TransitionModel
from kaldiadapt.search.engine import BestPath

Span = tuple[int, int]  # first frame, end frame


def phones_of(transitions: TransitionModel, alignment: Array) -> tuple[list[int], list[int]]:
    """The phones, and each one's first frame followed by the end of the last."""
    starts = transitions.phone_starts(alignment)
    return transitions.phone_of_id[alignment[starts]].tolist(), [*starts.tolist(), len(alignment)]


def spans_from_labels(path: BestPath, phones: list[int], bounds: list[int], pauses: frozenset[int]) -> list[Span]:
    """For a forced alignment, whose labels lie on first frames. A word runs up to the next, less any pause."""
    firsts, spans = (np.searchsorted(bounds[:-1], path.word_frames, side="right") - 1).tolist(), []
    for first, end in pairwise([*firsts, len(phones)]):
        last = next((index for index in range(end - 1, first, -1) if phones[index] not in pauses), first)
        spans.append((bounds[first], bounds[last + 1]))
    return spans


def spans_from_lexicon(
    path: BestPath, transitions: TransitionModel, lexicon: Mapping[int, list[tuple[int, ...]]]
) -> list[Span]:
    """For a decoded path, whose labels may lie anywhere. Word 0 of the lexicon is the pause.

    A path that was cut off ends within a word. That word takes the rest, and any after it have no length.
    """
    (phones, bounds), words = phones_of(transitions, path.alignment), path.words.tolist()
    before: dict[tuple[int, int], tuple[int, int]] = {}  # (words, phones) used: the same one step earlier
    waiting, furthest = [(0, 0)], (0, 0)
    while waiting and furthest != (len(words), len(phones)):
        count, place = here = waiting.pop()
        furthest = max(furthest, here, key=lambda used: used[::-1])
        for word in (0, *words[count : count + 1]):
            for spoken in lexicon.get(word, ()):
                there = count + (word > 0), place + len(spoken)
                if there not in before and tuple(phones[place : there[1]]) == spoken:
                    before[there] = here
                    waiting.append(there)
    spans, here = [(bounds[-1], bounds[-1])] * len(words), furthest
    if furthest[0] < len(words):
        spans[furthest[0]] = bounds[furthest[1]], bounds[-1]
    while here in before:
        if before[here][0] < here[0]:
            spans[here[0] - 1] = bounds[before[here][1]], bounds[here[1]]
        here = before[here]
    return spans
