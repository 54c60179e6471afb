"""Where nodes sit in a flat in-order tree.

```
      3
  1       5       9
0   2   4   6   8   10     block n is node 2n
```
"""

from itertools import pairwise


def width(node: int) -> int:
    """How many blocks are under a node."""
    return (node + 1) & -(node + 1)


def span(node: int) -> tuple[int, int]:
    """The blocks under a node, as start and stop."""
    start = (node + 1 - width(node)) // 2
    return start, start + width(node)


def is_left(node: int) -> bool:
    return not (node + 1) & (2 * width(node))


def parent(node: int) -> int:
    return node + width(node) if is_left(node) else node - width(node)


def sibling(node: int) -> int:
    return 2 * parent(node) - node


def children(node: int) -> tuple[int, int]:
    return node - width(node) // 2, node + width(node) // 2


def cover(start: int, stop: int) -> list[int]:
    """The fewest nodes that have exactly the blocks `start:stop` under them, left to right."""
    nodes = []
    while start < stop:
        blocks = 1 << (stop - start).bit_length() - 1
        if start:
            blocks = min(blocks, start & -start)
        nodes.append(2 * start + blocks - 1)
        start += blocks
    return nodes


def roots(length: int) -> list[int]:
    return cover(0, length)


def proof_nodes(length: int, start: int, stop: int, since: int = 0) -> list[int]:
    """The nodes that cover all but `start:stop`, none of them reaching across `since`.

    With the blocks `start:stop` they give the roots at `length`, and on the way those at `since`.
    """
    cuts = {0, min(since, length), length} | ({start, stop} if start < stop else set())
    return [
        node
        for low, high in pairwise(sorted(cuts))
        if not start <= low < stop
        for node in cover(low, high)
    ]
