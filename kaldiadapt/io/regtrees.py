"""The codec of regression trees and of the transforms that hang on them."""

import numpy as np

from kaldiadapt.arrays import Array, offsets_of
from kaldiadapt.io.tokens import Reader, Writer
from kaldiadapt.model.regtree import RegressionTree
from kaldiadapt.model.transforms import ClassTransforms


def parse_regtree(reader: Reader) -> tuple[RegressionTree, Array]:
    """The tree, and the pdf offsets of the model that it was made for."""
    reader.expect("<REGTREE>")
    reader.expect("<NUMNODES>")
    num_nodes = reader.count()
    reader.expect("<PARENTS>")
    parents = reader.integer_vector().astype(np.int64)
    reader.require(len(parents) == num_nodes > 0, f"{num_nodes} parents", len(parents))
    for token in ("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>"):
        reader.expect(token)
    classes = []
    for leaf in range(reader.count(10)):
        reader.expect("<CLASS>")
        reader.require(reader.integer() == leaf, f"class {leaf}")
        classes.append(reader.integers(2 * reader.count(4)).reshape(-1, 2))
        reader.require(len(classes[-1]), f"Gaussians in class {leaf}", "none")
        reader.expect("</CLASS>")
    reader.expect("</BASECLASSES>")
    reader.require(classes, "at least one class", "none")
    pdfs, ranks = np.concatenate(classes).T
    reader.require(pdfs.min() >= 0 and pdfs.max() < len(pdfs), "pdfs of one model")
    offsets = offsets_of(np.bincount(pdfs))
    gaussians = offsets[pdfs] + ranks
    reader.require(np.array_equal(np.sort(gaussians), np.arange(len(pdfs))), "every Gaussian exactly once")
    leaf_of_gauss = np.empty(len(pdfs), np.int64)
    leaf_of_gauss[gaussians] = np.repeat(np.arange(len(classes)), [len(members) for members in classes])
    tree = RegressionTree(parents, leaf_of_gauss)
    reader.require(tree.is_sound(), "leaves first, and each parent after its children")
    return tree, offsets


def emit_regtree(writer: Writer, value: tuple[RegressionTree, Array]) -> None:
    tree, offsets = value
    writer.token("<REGTREE>", "<NUMNODES>")
    writer.integer(tree.num_nodes)
    writer.token("<PARENTS>")
    writer.integer_vector(tree.parents)
    writer.token("</PARENTS>", "<BASECLASSES>", "<NUMBASECLASSES>")
    writer.integer(tree.num_leaves)
    for leaf, gaussians in enumerate(tree.members):
        pdfs = np.searchsorted(offsets, gaussians, side="right") - 1
        writer.newline()
        writer.token("<CLASS>")
        writer.integer(leaf, len(gaussians), *np.column_stack([pdfs, gaussians - offsets[pdfs]]).ravel().tolist())
        writer.token("</CLASS>")
    writer.token("</BASECLASSES>")
    writer.newline()


def parse_class_transforms(reader: Reader) -> ClassTransforms:
    reader.expect("<FMLLRXFORM>")
    reader.expect("<NUMXFORMS>")
    count = reader.count(10)
    reader.expect("<DIMENSION>")
    dim = reader.count()
    matrices = []
    for _ in range(count):
        reader.expect("<XFORM>")
        matrices.append(reader.matrix())
        is_transform = matrices[-1].shape == (dim, dim + 1) and (np.abs(matrices[-1]) < 1e18).all()
        reader.require(is_transform, f"a finite {dim} x {dim + 1} matrix", matrices[-1].shape)
    reader.expect("<BCLASS2XFORMS>")
    class_of_leaf = reader.integer_vector()
    reader.require(count and ((class_of_leaf >= 0) & (class_of_leaf < count)).all(), "a transform for every class")
    reader.expect("</FMLLRXFORM>")
    return ClassTransforms(np.array(matrices, np.float32), class_of_leaf)


def emit_class_transforms(writer: Writer, transforms: ClassTransforms) -> None:
    writer.token("<FMLLRXFORM>", "<NUMXFORMS>")
    writer.integer(len(transforms.matrices))
    writer.token("<DIMENSION>")
    writer.integer(transforms.matrices.shape[1])
    for matrix in transforms.matrices:
        writer.token("<XFORM>")
        writer.floats(matrix)
    writer.token("<BCLASS2XFORMS>")
    writer.integer_vector(transforms.class_of_leaf)
    writer.token("</FMLLRXFORM>")
    writer.newline()
