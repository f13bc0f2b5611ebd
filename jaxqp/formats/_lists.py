"""Lists of entries under a header that counts them: `n m`, OR-Library, DIMACS, qbsolv and Matrix Market."""

import re

import numpy as np

from jaxqp._core.problem import BoxQP
from jaxqp.formats._instance import Instance, choose_reading
from jaxqp.formats._lines import MOST_TITLE_LINES, Lines
from jaxqp.formats._pairs import (
    READINGS,
    Collector,
    Pairs,
    from_graph,
    from_matrix,
    from_whole,
    is_symmetric,
    mirrored,
    require_once,
)
from jaxqp.formats._source import MOST_ENTRIES, MOST_VARIABLES, Source

BANNER = re.compile(r"""^[ \t"]*%%?MatrixMarket\b(.*)""", re.IGNORECASE | re.MULTILINE)

_BY_EXTENSION = {".mc": "maxcut", ".sparse": "biqmac"}


def read_pairs(source: Source, format: str | None) -> Instance:
    """`n m`, then m lines `i j v`: the edges of a graph, or a triangle of a symmetric Q."""
    lines = Lines(source)
    pairs, is_weighted = _block(lines, lines.after_title("the header `n m`", 2))
    lines.require_end(f"the {len(pairs.values)} lines that its header announces")
    # A graph has no diagonal. A QUBO is nearly always an upper triangle, or has most of its diagonal.
    loops, is_upper = np.sum(pairs.rows == pairs.columns), np.all(pairs.rows <= pairs.columns)
    is_qubo = is_weighted and loops and (is_upper or 2 * loops >= pairs.size)
    by_name = _BY_EXTENSION.get(source.name.suffix.lower())
    is_told = (by_name == "maxcut" and not loops) or (by_name == "biqmac" and is_upper)
    rivals = () if is_told else READINGS if is_weighted else ("edges",)
    reading = choose_reading(source, format, by_name or ("biqmac" if is_qubo else "maxcut"), *rivals)
    return from_whole(source, mirrored(pairs), reading)


def read_orlib(source: Source, format: str | None) -> Instance:
    """A count, then that many lists under `n m`. Several are a batch, padded with variables fixed at 0."""
    lines, what = Lines(source), "the number of problems"
    count = lines.integer(lines.after_title(what, 1)[0], what, 1, MOST_VARIABLES)
    blocks = [_block(lines, lines.fields(f"problem {k + 1} of {count}", 2))[0] for k in range(count)]
    lines.require_end(f"the {count} problems that it announces")
    reading = choose_reading(source, format, "orlib", "biqmac")
    sizes = np.array([block.size for block in blocks])
    if count == 1:
        return from_whole(source, mirrored(blocks[0]), reading)
    if reading == "maxcut":
        raise ValueError("it holds several QUBOs, and format maxcut is for one graph")
    if count * (size := int(sizes.max())) ** 2 > MOST_ENTRIES:
        raise ValueError(f"{count} problems of {size} variables are over the limit for one batch: split it")
    matrices = np.zeros((count, size, size))
    for matrix, whole in zip(matrices, map(mirrored, blocks), strict=True):
        matrix[whole.rows, whole.columns] = whole.values
    qubo = BoxQP.from_qubo(matrices)
    problem = BoxQP(qubo.quadratic, qubo.linear, 0, np.arange(size) < sizes[:, None])
    return Instance(problem, "min" if reading == "biqmac" else "max", source.stem)


def _block(lines: Lines, header: list[str]) -> tuple[Pairs, bool]:
    """The entries under a header `n m`, and whether they have weights."""
    size, count = _counts(lines, header)
    entries = Collector(lines)
    for k in range(count):
        what = f"entry {k + 1} of {count}"
        entries.add_numbered(entries.fields(lines.words(what), what), 0, size)
    pairs = entries.pairs(size, first=int(0 not in entries.places))
    if not pairs.first and size in entries.places:
        lines.number = entries.line_numbers[max(map(entries.places.index, (0, size))) // 2]
        raise lines.error(f"it has both the indices 0 and {size}, but only {size} variables")
    return pairs, entries.width != 2


def _counts(lines: Lines, words: list[str]) -> tuple[int, int]:
    size = lines.integer(words[0], "the number of variables", 1, MOST_VARIABLES)
    return size, lines.integer(words[1], "the number of lines", 0, MOST_ENTRIES)


def _problem_line(lines: Lines, layout: str) -> list[str]:
    what = f"the line `{layout}`"
    for _ in range(MOST_TITLE_LINES + 1):
        if (words := lines.words(what))[0].lower() == "p":
            return lines.exactly(words, what, len(layout.split()))
    raise lines.error(f"expected {what}, found {' '.join(words)[:60]!r}")


def read_dimacs(source: Source, format: str | None) -> Instance:
    """`p edge n m`, then m lines `e i j`, which may end in a weight."""
    lines, source.format = Lines(source), "dimacs"
    size, count = _counts(lines, _problem_line(lines, "p edge n m")[2:])
    entries = Collector(lines)
    for kind, *words in lines:
        if kind.lower() not in ("e", "a", "n"):
            raise lines.error(f"expected an edge `e i j`, found {lines.text.strip()[:60]!r}")
        if kind.lower() == "n":
            source.note("its `n` lines are no part of a cut, and are left out")
        else:
            entries.add_numbered(entries.fields(words, "the ends of an edge, and any weight"), 1, size)
    pairs = entries.pairs(size, first=1)
    # A file that lists both directions may count each edge once.
    if (found := len(pairs.values)) != count and not (found == 2 * count and is_symmetric(pairs)):
        raise lines.error(
            f"the file ends before edge {found + 1} of {count}"
            if found < count
            else f"it has {found} edges, but its header announces {count}"
        )
    return from_graph(source, pairs)


def read_qbsolv(source: Source, format: str | None) -> Instance:
    """`p qubo 0 n nodes couplers`, then a line `i j v` from 0 for each: minimise Σ v x_i x_j on {0, 1}ⁿ."""
    lines = Lines(source)
    header = _problem_line(lines, "p qubo topology n nodes couplers")
    size, couplers = _counts(lines, header[3::2])
    nodes = lines.integer(header[4], "the number of nodes", 0, size)
    entries = Collector(lines)
    entries.read(nodes + couplers, 3, 0, size - 1)
    lines.require_end(f"the {nodes + couplers} lines that its header announces")
    pairs = require_once(entries.pairs(size, first=0))
    if (found := np.sum(pairs.rows == pairs.columns)) != nodes:
        raise ValueError(f"it has {found} lines `i i v`, but its header announces {nodes} nodes")
    return Instance(BoxQP.from_qubo(pairs.matrix()), "min", source.stem, pairs.variables())


def read_matrix_market(source: Source, format: str | None) -> Instance:
    banner = BANNER.search(source.text[:4096])
    kinds = re.findall(r"[\w-]+", banner[1].lower() if banner else "")[:4]
    allowed = "matrix (coordinate|array) (real|double|integer|unsigned-integer|pattern) (general|symmetric)"
    if not re.fullmatch(allowed, " ".join(kinds)):
        found = repr(" ".join(kinds)[:60]) if banner else "no such line"
        raise ValueError(f"expected %%MatrixMarket and a real matrix, general or symmetric: found {found}")
    lines, is_array, is_half = Lines(source), kinds[1] == "array", kinds[3] == "symmetric"
    header = lines.after_title("the size", 3 - is_array)
    size, count = _counts(lines, [header[0], "0" if is_array else header[2]])
    if lines.real(header[1], "the number of columns") != size:
        raise lines.error(f"the matrix is {size} by {header[1][:40]}, and must be square")
    entries = Collector(lines)
    for column in range(size if is_array else 0):
        for row in range(column * is_half, size):
            entries.add(row + 1, column + 1, *lines.fields(f"entry ({row + 1}, {column + 1})", 1))
    entries.read(count, 3 - (kinds[2] == "pattern"), 1, size)
    lines.require_end("the entries that its header announces")
    pairs = entries.pairs(size, first=1)
    return from_matrix(source, mirrored(pairs) if is_half else pairs, format)
