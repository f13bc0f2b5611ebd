"""A name may begin with a mark with which people also begin comments."""

from jaxqp.formats._source import Source

MARKS = "#%!"


def is_bare(word: str) -> bool:
    """Whether a word is only marks, as at the start of most comments."""
    return not any(character.isalnum() or not character.isascii() for character in word)


def note_doubt(source: Source, line: int, word: str, is_data: bool, mark: str) -> None:
    """For a line that might have been meant the other way. `mark` is what surely begins a comment."""
    as_data = f"{word[:40]!r} on line {line} is taken as a name, but could begin a comment"
    as_comment = f"line {line} is taken as a comment, but {word[:40]!r} could be a name"
    source.note(f"{as_data if is_data else as_comment}. Begin comments with {mark}", "comment")
