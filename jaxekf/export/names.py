"""Users' names as C identifiers, and as text in comments."""

import re
import textwrap
import unicodedata
from collections.abc import Iterable

from jaxekf.tables import printable

# Of C and C++, and what the standard headers or common compilers define as macros.
_RESERVED = frozenset(
    """alignas alignof and and_eq asm assert auto bitand bitor bool break case catch char char8_t
    char16_t char32_t class co_await co_return co_yield compl complex concept const const_cast
    consteval constexpr constinit continue decltype default delete do double dynamic_cast else enum
    errno explicit export extern false float for friend goto i386 if imaginary inline int linux long
    math_errhandling mutable namespace new noexcept noreturn not not_eq nullptr operator or or_eq
    private protected public register reinterpret_cast requires restrict return short signed sizeof
    static static_assert static_cast stderr stdin stdout struct switch template this thread_local
    throw true try typedef typeid typename typeof union unix unsigned using virtual void volatile
    wchar_t while xor xor_eq""".split()  # noqa: SIM905
)
_STANDARD_HEADERS = frozenset(
    """assert complex ctype errno features fenv float inttypes limits locale math setjmp signal
    stdarg stdbool stddef stdint stdio stdlib string strings tgmath time wchar wctype""".split()  # noqa: SIM905
)
_LONGEST = 40


def _spelt(name: str) -> str:
    """In ASCII letters, digits and single underscores. Greek letters are spelt out."""

    def letters(sign: str) -> str:
        title = unicodedata.name(sign, "")
        return f" {title.split()[-1].lower()} " if title.startswith("GREEK") else sign

    plain = (c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[A-Za-z0-9]+", "".join(map(letters, plain))))[:_LONGEST].strip("_")


def prefix_for(name: str) -> str:
    """What the files and all public identifiers begin with."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a string; got {type(name).__name__}")
    if not (prefix := _spelt(name)):
        raise ValueError(f"name must hold a Latin or Greek letter or a digit; got {name!r}")
    if prefix.lower() in _STANDARD_HEADERS:
        raise ValueError(f"name is {name!r}, and would hide the standard header {prefix.lower()}.h")
    return prefix if prefix[0].isalpha() else f"filter_{prefix}"


def _distinct(wishes: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    used, names = set(taken), []
    for wish in wishes:
        name, copy = wish, 1
        while name in used:
            copy += 1
            name = f"{wish}_{copy}"
        used.add(name)
        names.append(name)
    return names


def constants_for(prefix: str, names: Iterable[str]) -> list[str]:
    spelt = (_spelt(name) or str(place) for place, name in enumerate(names))
    return _distinct(f"{prefix}_{name}".upper() for name in spelt)


def fields_for(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    def field(name: str) -> str:
        name = _spelt(name)
        # Capitals might be a macro's, as NAN and I are. A lone Q or R is the textbook's.
        name = name if re.fullmatch(r"[A-HJ-Z](_.*[a-z].*)?|.*[a-z].*", name) else name.lower()
        name = name if name[:1].isalpha() else f"number_{name}".strip("_")
        return f"{name}_" if name in _RESERVED else name

    return _distinct(map(field, names), taken)


def in_comment(text: str) -> str:
    """On one line, with nothing that ends a comment, begins one or is a trigraph."""
    text = printable(text).encode("utf-8", "backslashreplace").decode()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def comment(text: str, indent: str = "") -> str:
    """Paragraphs as a comment. One that is indented is code, and keeps its lines."""
    paragraphs = [
        paragraph
        if paragraph.startswith(" ")
        else textwrap.fill(" ".join(paragraph.split()), 93 - len(indent))
        for paragraph in text.strip("\n").split("\n\n")
    ]
    first, *rest = "\n\n".join(paragraphs).split("\n")
    return (
        "\n".join([f"{indent}/* {first}", *(f"{indent} * {line}".rstrip() for line in rest)])
        + " */"
    )
