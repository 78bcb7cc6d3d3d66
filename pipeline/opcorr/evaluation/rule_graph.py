"""The graph of a run's stages, as SVG that needs no Graphviz."""

from collections.abc import Iterable
from graphlib import TopologicalSorter
from html import escape

Link = tuple[str, str]
CELL_WIDTH, CELL_HEIGHT, BOX_WIDTH, BOX_HEIGHT = 124, 56, 96, 26
# These close the loops of the rounds, and are drawn sideways.
RETURNS = {("iterates", "train"), ("calls", "surrogate")}


def _essential(links: set[Link]) -> tuple[dict[str, int], set[Link]]:
    """Each stage's row, and the links that no longer path implies."""
    sources: dict[str, set[str]] = {name: set() for link in links for name in link}
    for source, target in links:
        sources[target].add(source)
    rows: dict[str, int] = {}
    behind: dict[str, set[str]] = {}
    for name in TopologicalSorter(sources).static_order():
        rows[name] = max((rows[source] + 1 for source in sources[name]), default=0)
        behind[name] = sources[name].union(*(behind[source] for source in sources[name]))
    kept = {(a, b) for a, b in links if not any(a in behind[other] for other in sources[b])}
    for name in (name for name in rows if not sources[name]):  # just above its readers
        rows[name] = min((rows[b] - 1 for a, b in kept if a == name), default=rows[name])
    return rows, kept


def svg(recorded: Iterable[Link]) -> str:
    links = {(source, target) for source, target in recorded if source != target}
    returns = links & RETURNS
    rows, kept = _essential(links - returns)
    for source, target in returns:
        rows[source] = rows[target]
    places: dict[str, tuple[float, float]] = {}
    levels = [sorted(name for name in rows if rows[name] == row) for row in range(len(rows))]
    width = CELL_WIDTH * max(map(len, levels))
    for row, names in enumerate(levels):
        for index, name in enumerate(names):
            x = width / 2 + CELL_WIDTH * (index - (len(names) - 1) / 2)
            places[name] = x, CELL_HEIGHT * row + BOX_HEIGHT
    shapes = []
    for source, target in sorted(kept | returns):
        (x1, y1), (x2, y2) = places[source], places[target]
        if y1 == y2:
            side = 1 if x2 > x1 else -1
            path = f"M{x1 + side * BOX_WIDTH / 2},{y1 + 5 * side}H{x2 - side * BOX_WIDTH / 2}"
        else:
            y1, y2 = y1 + BOX_HEIGHT / 2, y2 - BOX_HEIGHT / 2
            path = f"M{x1},{y1}L{x2 + (x1 - x2) / 4},{y2}"
        shapes.append(f'<path d="{path}" stroke="#667" marker-end="url(#tip)"/>')
    for name, (x, y) in places.items():
        shapes.append(
            f'<rect x="{x - BOX_WIDTH / 2}" y="{y - BOX_HEIGHT / 2}" width="{BOX_WIDTH}" '
            f'height="{BOX_HEIGHT}" rx="6" fill="#eef2f8" stroke="#667"/>'
            f'<text x="{x}" y="{y + 4}" text-anchor="middle" font-size="13">{escape(name)}</text>'
        )
    height = CELL_HEIGHT * max(rows.values()) + 2 * BOX_HEIGHT
    return (
        f'<svg role="img" aria-label="The rule graph" width="{width}" '
        f'viewBox="0 0 {width} {height}"><marker id="tip" viewBox="0 0 8 8" refX="8" refY="4" '
        'markerWidth="7" markerHeight="7" orient="auto"><path d="M0,0L8,4L0,8z" fill="#667"/>'
        f"</marker>{''.join(shapes)}</svg>"
    )
