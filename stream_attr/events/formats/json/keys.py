"""The keys that lead to the requested columns, as a tree in arrays that compiled code can walk.

A node stands for an object or a list that some path passes through. Each of its entries is a key. The entry either
fills a column with the value under that key, or leads to a child node. Where a path meets text in place of an object,
the text goes to a column of the child's own, after the requested ones, and is read as JSON in a second pass.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream_attr.core.arrays import Ints, Mask
from stream_attr.events.table import sought
from stream_attr.events.values.inner_text import position_in_list

# An entry's fields. Its exact spelling is `text[EXACT:LOOSE]`, and its loose one runs from there to the next field.
EXACT, LOOSE, COLUMN, CHILD, INITIAL, POSITION = 0, 1, 3, 4, 5, 6
# What POSITION holds for an entry that means no position in a list: the key of a pair, or nothing there.
BY_KEY, NOT_IN_LISTS = -1, -2
# What a loose spelling ignores, of all that can stand unescaped in a key of ASCII.
PADDING = b" _-"


class Keys(NamedTuple):
    entries: Ints
    # The entries of node n are `node_edges[n]:node_edges[n + 1]`. Node 0 is the record.
    node_edges: Ints
    # Whether a key that opens with this byte can match any entry of this node.
    initials: Mask
    text: NDArray[np.uint8]
    # For each node after the record's, what is left there of each name that passes through it.
    remainders: list[dict[str, str]]


@lru_cache(maxsize=32)
def index_keys(names: tuple[str, ...]) -> Keys:
    nodes: list[list[tuple[str, int, int]]] = [[]]
    remainders: list[dict[str, str]] = []
    for column, name in enumerate(names):
        node, rest = nodes[0], name
        # At each level the rest of the path may be one key, dots included.
        node.append((rest, column, -1))
        while "." in rest:
            step, _, rest = rest.partition(".")
            child = next((child for key, _, child in node if key == step and child >= 0), len(nodes))
            if child == len(nodes):
                node.append((step, -1, child))
                nodes.append([])
                remainders.append({})
            node, remainders[child - 1][name] = nodes[child], rest
            node.append((rest, column, -1))

    text, entries, initials = b"", [], np.zeros((len(nodes), 256), np.bool_)
    for number, node in enumerate(nodes):
        for key, column, child in node:
            exact, folded, position = key.encode(), sought(key).encode(), position_in_list(key)
            places = len(text), len(text + exact), len(text + exact + folded)
            in_lists = NOT_IN_LISTS if "." in key else BY_KEY if position is None else position
            entries.append((*places, column, child, folded[0] if folded else 0, in_lists))
            text += exact + folded
            initials[number, list(PADDING + (folded[:1] + folded[:1].upper() or b'"'))] = True
    node_edges, spellings = np.cumsum([0, *map(len, nodes)]), np.frombuffer(text, np.uint8)
    return Keys(np.array(entries, np.int64).reshape(-1, 7), node_edges, initials, spellings, remainders)
