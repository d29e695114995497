"""Finds records that span lines in a file that is read line by line.

Such a file is cut only at a *fence*: a line break that no JSON value can have inside it, such as one between `}` and
`{`. Between fences, a line that leaves a bracket open is either cut short or the first of several. It is the first of
several if a later line goes on with a key or closes a bracket, since no record of its own starts like that.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import accumulate

from stream_attr.core.arrays import Ints

_SPACE = b" \t\r\n"
_EXPECTS_MORE, _CONTINUES = b"{[,:", b"}],:"
_TEXT = re.compile(rb"[^ \t\r\n]")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"')
_NO_BRACKET = re.compile(rb"[^\[\]{}]+")


def may_go_on(text: bytes) -> bool:
    """Whether its end can be no fence."""
    end = _text_end(text, len(text))
    return bool(end) and text[end - 1] in _EXPECTS_MORE


def may_continue(text: bytes, at: int = 0) -> bool:
    """Whether no fence can come before it."""
    first = _TEXT.search(text, at)
    return bool(first and first[0] in _CONTINUES)


def _text_end(data: bytes, end: int) -> int:
    while end and data[end - 1] in _SPACE:
        start = max(end - 256, 0)
        end = start + len(data[start:end].rstrip(_SPACE))
    return end


def last_fence(data: bytes, following: bytes) -> int:
    """How much of some whole lines lies before their last fence, which may be their end."""
    at, is_open = len(data), not _TEXT.search(following) or may_continue(following)
    while end := _text_end(data, at):
        if not is_open and data[end - 1] not in _EXPECTS_MORE:
            return at
        at = data.rfind(b"\n", 0, end) + 1
        is_open = may_continue(data, at)
    return at


def spanning_lines(block: bytes, edges: Ints, broken: Iterable[int]) -> Iterator[range]:
    """The runs of lines that belong together. `broken` has the lines that are no records by themselves, in order."""
    done = 0
    for first in broken:
        if first >= done:
            done, together = _follow(block, edges, first)
            if together:
                yield range(first, done)


def _follow(block: bytes, edges: Ints, first: int) -> tuple[int, bool]:
    """The line after those that the first one's open brackets could take in, and whether they do."""
    depth, together, expects_more = 0, False, True
    for number in range(first, len(edges) - 1):
        line = block[edges[number] : edges[number + 1]].strip(_SPACE)
        if number > first and not line:
            continue
        if not expects_more and line[0] not in _CONTINUES:
            return number, together
        bare = _STRING.sub(b"", line)
        depths = list(accumulate((1 if sign in b"[{" else -1 for sign in _NO_BRACKET.sub(b"", bare)), initial=0))
        together |= number > first and (line.startswith(b'"') or (min(depths) < 0 and b'"' not in bare))
        depth += depths[-1]
        if depth <= 0 or b'"' in bare:
            return number + 1, together
        expects_more = line[-1] in _EXPECTS_MORE
    return len(edges) - 1, together
