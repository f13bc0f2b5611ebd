"""Which columns of a table hold the ends of an edge and its weight, by the names that people give them."""

import re
from collections.abc import Callable

from jaxqp.formats._lines import is_numeral
from jaxqp.formats._source import FormatError

_NODE = "(?:node|vertex|id|name|label|index)"
_PAIRS = [
    tuple(f"{_NODE}?(?:{end}){_NODE}{{0,2}}" for end in pair)
    for pair in (
        ("source", "target"),
        ("source|src|from|origin|orig", "target|tgt|trg|to|dst|dest|destination|sink"),
        ("tail", "head"),
        ("start|begin", "end"),
        ("parent", "child"),
        ("row", "col|column"),
    )
] + [
    (f"(?:{_NODE}|end|endpoint|[nv])1|{_NODE}a", f"(?:{_NODE}|end|endpoint|[nv])2|{_NODE}b"),
    (f"{_NODE}?u", f"{_NODE}?v"),
    (f"{_NODE}?i", f"{_NODE}?j"),
]
_END = r"source|target|from|to|src|dst|head|tail|start|end|row|col(umn)?|(node|vertex|id)\w{0,2}|[ijuv]"
# A name of the first kind wins over one of the second.
_WEIGHTS = "(edge)?weights?", "w|wt|wgt|(edge)?(values?|val|costs?|bias|capacity|distance|length|strength)"
_ASIDE = r"(edge|row)?(id|index|key|label|name|type|number)|no|notes?|comments?|remarks?|unnamed\d+"


def _matching(pattern: str, names: list[str]) -> list[int]:
    """Case, punctuation and a unit in brackets make no difference."""
    plain = (re.sub(r"(?<=.)[(\[].*[)\]]$|[\W_]", "", name[:100].lower()) for name in names)
    return [place for place, name in enumerate(plain) if re.fullmatch(pattern, name)]


def is_known(name: str) -> bool:
    return bool(_matching("|".join([_END, *_WEIGHTS, *(end for pair in _PAIRS for end in pair)]), [name]))


def is_weight(name: str) -> bool:
    return bool(_matching("|".join(_WEIGHTS), [name]))


def is_header(names: list[str], is_delimited: bool) -> bool:
    """Between delimiters, a weight and two other columns need no more names. In prose they are chance."""
    if len(names) > 1000 or any(name in ("+", "-", "*") for name in names):
        return False
    if any(map(is_numeral, names)):
        return is_delimited and len(names) > 3 and all(_matching(end, names) for end in _PAIRS[0])
    if len(names) == 2 and not any(all(_matching(end, names) for end in pair) for pair in _PAIRS):
        return len(_matching("|".join([_END, _WEIGHTS[0]]), names)) == 2
    has_weight = is_delimited and len(names) > 2 and any(map(is_weight, names))
    return has_weight or sum(map(is_known, names)) > 1


def choose_columns(
    names: list[str], line: int, has_numbers: Callable[[int], bool], note: Callable[[str], None]
) -> list[int]:
    """The places of the two ends and of any weight. `has_numbers` tells whether a column holds any number."""
    aside = _matching(_ASIDE, names) + [0] * (not names[0])
    ends = _ends(names, aside)
    if len(ends) != 2:
        found = f"expected columns for two ends and any weight, found {_listed([*range(len(names))], names)}"
        raise FormatError(f"{found}: name one column source and one target", line)
    others = [place for place in range(len(names)) if place not in (*ends, *aside)]
    named = _matching(_WEIGHTS[0], names) or _matching(_WEIGHTS[1], names)
    weights = named or [*filter(has_numbers, others)]
    listed = _listed(weights or others, names)
    if len(weights) > 1:
        raise FormatError(f"any of {listed} could be the weight: name only that one weight", line)
    if weights and not named and names[weights[0]].lower() != "v":
        note(f"column {listed} is taken as the weight. Name it weight, or delete it if it is not one")
    if others and not weights:
        note(f"no numbers are under {listed}, so every edge has weight 1")
    return [*ends, *weights]


def _ends(names: list[str], aside: list[int]) -> list[int]:
    sides = [[_matching(end, names) for end in pair] for pair in _PAIRS]
    pairs = [[*first, *second] for first, second in sides if first and second]
    if pairs:
        ends = pairs[0] if all(sides[0]) else [place for pair in pairs for place in pair]
    else:
        rest = [place for place, name in enumerate(names) if not is_weight(name)]
        named = [place for place in rest if is_known(names[place])]
        choices = named, [place for place in rest if place not in aside]
        ends = next((choice for choice in choices if len(choice) == 2), [])
    # Named nodes are numbered as they come. Ends that open the line come as they do in a list with no header.
    return [0, 1] if ends == [1, 0] else ends


def _listed(places: list[int], names: list[str]) -> str:
    return ", ".join(repr(names[place][:40]) for place in places[:8])
