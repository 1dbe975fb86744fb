"""Splitting a formula into tokens, with R's dotted names and backticks."""

import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from ssanova.errors import SSANOVAError, quoted

# Limits on a formula's text, so that a saved one cannot exhaust time or the stack. Both are round
# numbers far beyond what is typed by hand.
MOST_CHARACTERS = 20_000
MOST_DEPTH = 30

_TOKEN = re.compile(
    r"""(?P<space>\s+|(?:splines|rms|stats|base|survival|mgcv)::)
    |(?P<quoted>`[^`]+`)
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.]))
    |(?P<name>\.?[^\W\d][\w.]*)
    |(?P<symbol>\*\*|//|%%|%in%|%/%|%==%|[<>=!]=|[-+*/^:~(),\[\]<>=!&|%.])""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str

    @property
    def name(self) -> str:
        """The column or text that the token stands for."""
        return self.text[1:-1] if self.kind in ("quoted", "string") else self.text


def tokenize(text: str) -> list[Token]:
    """Return the tokens, after checking the length and the brackets."""
    if len(text) > MOST_CHARACTERS:
        raise SSANOVAError(
            f"The formula has {len(text):,} characters; the limit is {MOST_CHARACTERS:,}. "
            "Write `.` for all the other columns."
        )
    tokens: list[Token] = []
    position, opened = 0, []
    # To `re`, the vowel signs, accents and joiners within a word are not letters.
    letters = "".join(
        "_" if f"_{item}".isidentifier() and not item.isalnum() or item in "\u200c\u200d" else item
        for item in text
    )
    while position < len(text):
        match = _TOKEN.match(letters, position)
        if match is None:
            raise SSANOVAError(
                f"The formula cannot be read from {text[position : position + 20]!r}. "
                "Put a column name with unusual characters between backticks."
            )
        position, word = match.end(), text[position : match.end()]
        if word in ("(", "["):
            opened.append(")" if word == "(" else "]")
        if word in (")", "]") and (not opened or opened.pop() != word):
            raise SSANOVAError(
                f"The formula has an unmatched {word!r} in {text[:position][-30:]!r}."
            )
        if len(opened) > MOST_DEPTH:
            raise SSANOVAError(f"The formula nests more than {MOST_DEPTH} brackets. Simplify it.")
        if match.lastgroup != "space":
            tokens.append(Token(str(match.lastgroup), word))
    if opened:
        raise SSANOVAError(f"The formula lacks a closing {opened[-1]!r}. Add it.")
    return tokens


def closing(tokens: list[Token], start: int) -> int:
    """Return the position of the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(tokens)):
        depth += (tokens[position].text in ("(", "[")) - (tokens[position].text in (")", "]"))
        if not depth:
            break
    return position


def called(tokens: list[Token]) -> str:
    """Return the function's name if the tokens are one call, and otherwise an empty string."""
    is_call = len(tokens) > 2 and tokens[0].kind == "name" and tokens[1].text == "("
    return tokens[0].text if is_call and closing(tokens, 1) == len(tokens) - 1 else ""


def arguments(tokens: list[Token]) -> tuple[list[list[Token]], dict[str, list[Token]]]:
    """Split the tokens of a call ``f(...)`` into its positional and named arguments."""
    pieces = [tokens[2:-1]]
    while (comma := outermost(last := pieces[-1], ",")) is not None:
        pieces[-1:] = last[:comma], last[comma + 1 :]
    positional, named = [], {}
    for piece in filter(None, pieces):
        if len(piece) < 2 or piece[1].text != "=":
            positional.append(piece)
        elif piece[0].text in named:
            raise SSANOVAError(f"{spelled(tokens)} gives {piece[0].text}= twice. Remove one.")
        else:
            named[piece[0].text] = piece[2:]
    return positional, named


def bind(tokens: list[Token], parameters: Sequence[str]) -> dict[str, list[Token]]:
    """Name a call's arguments as R does: those without a name take the parameters that are left."""
    positional, named = arguments(tokens)
    free = [name for name in parameters if name not in named]
    if len(positional) > len(free):
        raise SSANOVAError(
            f"{spelled(tokens)} is not understood: {spelled(positional[len(free)])} is an argument "
            f"too many. Write {tokens[0].text}({', '.join(parameters)}), or name the arguments."
        )
    return dict(zip(free, positional, strict=False)) | named


def match_name(typed: object, names: Iterable[str], any_order: bool = False) -> str | None:
    """Return the name that a user means: exactly, or but for backticks, or but for spaces."""

    def squeezed(text: str) -> str:
        return "".join(text.split())

    def reordered(text: str) -> list[str]:
        return sorted(squeezed(text).split(":"))

    names, text = list(dict.fromkeys(names)), str(typed).replace("`", "")
    keys: list[Callable[[str], object]] = [str, squeezed, reordered]
    for key in keys[: 2 + any_order]:
        if len(found := [name for name in names if key(name) == key(text)]) > 1:
            raise SSANOVAError(f"{typed!r} could mean any of {quoted(found)}. Write one exactly.")
        if found:
            return found[0]
    return None


def spelled(tokens: list[Token], backticks: bool = False) -> str:
    """Return the tokens with patsy's spacing, which makes a variable's name."""
    words, after_operand = [], False
    for token in tokens:
        word = token.name if token.kind == "quoted" and not backticks else token.text
        if token.kind != "symbol":
            word = f" {word}" if after_operand else word
        elif word == ",":
            word = ", "
        elif after_operand and word not in ("(", ")", "[", "]", "=", "."):
            word = f" {word} "
        words.append(word)
        after_operand = token.kind != "symbol" or token.text in (")", "]")
    return "".join(words)


def outermost(tokens: list[Token], symbol: str) -> int | None:
    """Return where a symbol first stands outside all brackets."""
    position = 0
    while position < len(tokens) and tokens[position].text != symbol:
        position = closing(tokens, position) + 1
    return position if position < len(tokens) else None
