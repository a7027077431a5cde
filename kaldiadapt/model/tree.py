"""The phonetic decision tree: phones in context to pdfs."""

from dataclasses import dataclass

PDF_CLASS_KEY = -1


@dataclass(frozen=True)
class TreeNode:
    """One of Kaldi's event maps: NULL, CE (constant), TE (table) or SE (split)."""

    kind: str
    value: int = 0  # the pdf of a constant, else the key asked about
    yes_set: frozenset[int] = frozenset()
    children: tuple[int, ...] = ()


@dataclass(frozen=True)
class PhoneticTree:
    width: int
    centre: int
    nodes: tuple[TreeNode, ...]  # children come before their parent, so the root is last

    @property
    def num_pdfs(self) -> int:
        return 1 + max((node.value for node in self.nodes if node.kind == "CE"), default=-1)

    def pdf(self, window: tuple[int, ...], pdf_class: int) -> int | None:
        node = self.nodes[-1]
        while node.children:
            answer = pdf_class if node.value == PDF_CLASS_KEY else window[node.value]
            branch = answer if node.kind == "TE" else int(answer not in node.yes_set)
            if not 0 <= branch < len(node.children):
                return None
            node = self.nodes[node.children[branch]]
        return node.value if node.kind == "CE" else None
