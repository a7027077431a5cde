"""The last pass of `decode`, by stock Kaldi's lattice decoders. No shell is involved."""

import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldiadapt.adapted_dir.models import models_of, search_with
from kaldiadapt.adapted_dir.stock_script import PROGRAMS, search_flags
from kaldiadapt.io.kaldi_programs import run_program
from kaldiadapt.io.lattices import parse_lattice
from kaldiadapt.io.matrices import encode_matrix
from kaldiadapt.io.models import emit_gmm, write_model
from kaldiadapt.io.regtrees import emit_class_transforms, emit_regtree
from kaldiadapt.io.tables import read_archive, write_archive
from kaldiadapt.io.text import write_rows
from kaldiadapt.io.tokens import Reader, encode
from kaldiadapt.model.acoustic import AcousticModel
from kaldiadapt.model.transforms import apply_transform
from kaldiadapt.runtime.inputs import Inputs
from kaldiadapt.runtime.labelling import SearchResult, SearchResults
from kaldiadapt.runtime.notes import Notes
from kaldiadapt.search.engine import BestPath
from kaldiadapt.settings import SearchSettings


def _latgen(inputs: Inputs, folder: Path, models: dict[str, AcousticModel], search: SearchSettings) -> None:
    """The models are all of one kind. Those with class transforms share their Gaussians."""
    first, flags = next(iter(models.values())), search_flags(search)
    write_model(folder / "final.mdl", AcousticModel(inputs.system.transitions, first.gmm))
    if first.regtree is not None:
        (folder / "regtree").write_bytes(encode((first.regtree, first.gmm.offsets), emit_regtree))
        transforms = {key: model.class_transforms for key, model in models.items() if model.class_transforms}
        write_archive(folder / "xforms", ((key, encode(one, emit_class_transforms)) for key, one in transforms.items()))
        arguments = "--utt2spk=ark:map final.mdl regtree HCLG.fst ark:feats ark:xforms ark:lat"
        run_program(folder, PROGRAMS["regtree"], *flags, *arguments.split())
    elif all(model.gmm is first.gmm for model in models.values()):
        run_program(folder, PROGRAMS["transform"], *flags, "final.mdl", "HCLG.fst", "ark:feats", "ark:lat")
    else:
        write_archive(folder / "gmms", ((key, encode(model.gmm, emit_gmm)) for key, model in models.items()))
        arguments = "--utt2spk=ark:map final.mdl ark:gmms HCLG.fst ark:feats ark:lat"
        run_program(folder, PROGRAMS["models"], *flags, *arguments.split())


def _outcomes(archive: Path, acwt: float) -> Iterator[tuple[str, SearchResult]]:
    def parse(reader: Reader) -> SearchResult:
        start, lattice = reader.position, parse_lattice(reader)
        words = np.array(lattice.best_words(acwt), np.int32)
        path = BestPath(lattice.best_alignment(acwt), words, np.zeros_like(words), np.nan, is_complete=True)
        return SearchResult(path, np.frombuffer(reader.data[start : reader.position], np.uint8))

    return ((utt, outcome) for utt, outcome in read_archive(archive, parse).items() if len(outcome.path.alignment))


def recognise(inputs: Inputs, utts: list[str], adapted: Path | None) -> SearchResults:
    models, notes = models_of(inputs, adapted), Notes()
    search, outcomes = search_with(inputs, models.source), dict[str, SearchResult]()
    ready = []
    for utt in utts:
        with notes.trying(utt):
            ready.append((utt, inputs.data.features(utt, inputs.system), models[utt]))
    for _, group in itertools.groupby(ready, lambda item: item[2].regtree and item[2].gmm):
        batch = list(group)
        names = {model: str(index) for index, (_, _, model) in enumerate(batch)}
        with tempfile.TemporaryDirectory(prefix="kaldiadapt-") as name:
            folder = Path(name)
            (folder / "HCLG.fst").symlink_to(inputs.graph_dir.folder.absolute() / "HCLG.fst")
            write_rows(folder / "map", ((utt, names[model]) for utt, _, model in batch))
            write_archive(folder / "feats", ((u, encode_matrix(apply_transform(m.transform, x))) for u, x, m in batch))
            _latgen(inputs, folder, {key: model for model, key in names.items()}, search)
            outcomes.update(_outcomes(folder / "lat", search.acwt))
    notes.skipped |= {utt: "Kaldi's decoder found no path for it" for utt, _, _ in ready if utt not in outcomes}
    return SearchResults(notes, outcomes)
