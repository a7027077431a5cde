"""The codec of phonetic trees. It does not recurse, so depth cannot overflow a stack."""

from dataclasses import replace

from kaldiadapt.io.tokens import Reader, Writer
from kaldiadapt.model.tree import PDF_CLASS_KEY, PhoneticTree, TreeNode

MAX_DEPTH = 10_000
_MAX_WIDTH = 15
_CLOSERS = {"TE": ")", "SE": "}"}


def _parse_head(reader: Reader, width: int) -> tuple[TreeNode, int]:
    """A node without its children, and how many it has."""
    kind = reader.expect("CE", "SE", "TE", "NULL")
    if kind == "NULL":
        return TreeNode(kind), 0
    value = reader.integer()
    if kind == "CE":
        reader.require(value >= 0, "a pdf", value)
        return TreeNode(kind, value), 0
    reader.require(PDF_CLASS_KEY <= value < width, "a question about the context window", f"key {value}")
    if kind == "TE":
        size = reader.count(4)
        reader.expect("(")
        return TreeNode(kind, value), size
    yes_set = frozenset(reader.integer_vector().tolist())
    reader.expect("{")
    return TreeNode(kind, value, yes_set), 2


def parse_tree(reader: Reader) -> PhoneticTree:
    reader.expect("ContextDependency")
    width, centre = reader.integer(), reader.integer()
    reader.require(0 <= centre < width <= _MAX_WIDTH, "a context window", f"width {width} and centre {centre}")
    reader.expect("ToPdf")
    nodes: list[TreeNode] = []
    unfinished: list[tuple[TreeNode, int, list[int]]] = []
    while unfinished or not nodes:
        unfinished.append((*_parse_head(reader, width), []))
        reader.require(len(unfinished) <= MAX_DEPTH, f"a tree at most {MAX_DEPTH} deep", "a deeper one")
        while unfinished and len(unfinished[-1][2]) == unfinished[-1][1]:
            node, _, children = unfinished.pop()
            if node.kind in _CLOSERS:
                reader.expect(_CLOSERS[node.kind])
            if unfinished:
                unfinished[-1][2].append(len(nodes))
            nodes.append(replace(node, children=tuple(children)))
    reader.expect("EndContextDependency")
    return PhoneticTree(width, centre, tuple(nodes))


def emit_tree(writer: Writer, tree: PhoneticTree) -> None:
    writer.token("ContextDependency")
    writer.integer(tree.width, tree.centre)
    writer.token("ToPdf")
    waiting: list[TreeNode | str] = [tree.nodes[-1]]
    while waiting:
        node = waiting.pop()
        if isinstance(node, str):
            writer.token(node)
            writer.newline()
            continue
        writer.token(node.kind)
        if node.kind != "NULL":
            writer.integer(node.value)
        if node.kind == "TE":
            writer.integer(len(node.children), unsigned=True)
            writer.token("(")
        elif node.kind == "SE":
            writer.integer_vector(sorted(node.yes_set))
            writer.token("{")
        if node.kind in _CLOSERS:
            waiting += [_CLOSERS[node.kind], *(tree.nodes[child] for child in reversed(node.children))]
    writer.token("EndContextDependency")
