"""A program's input files, and the placeholders in them and in its arguments."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

# Not ${name}, which is a shell's. A format has a space only as its sign, unlike {x: 1} in YAML.
PLACEHOLDER = r"(?<!\$)\{(%s)(?::([^{}\s]*| [\d.]*[deEfgG]))?\}"


class Template(NamedTuple):
    content: str | bytes  # bytes are not filled in
    is_executable: bool = False


def inside(name: Any, what: str) -> Path:
    if (path := Path(name)).anchor or ".." in path.parts:
        raise ValueError(f"{what} must lie inside the run's own folder, got {str(name)!r}.")
    return path


def templates_of(given: Any) -> dict[Path, Template]:
    """Files are read at once, so that all runs have the same."""
    if isinstance(given, str | os.PathLike):
        given = [given]
    if not isinstance(given, Mapping):
        paths = [Path(os.path.abspath(os.path.expanduser(own))) for own in given or ()]
        if len(given := {path.name: path for path in paths}) < len(paths):
            raise ValueError("Two templates have the same name. Give a dict from names to paths.")
    return dict(
        own for name, source in given.items() for own in _loaded(inside(name, "A template"), source)
    )


def _loaded(name: Path, source: Any) -> Iterator[tuple[Path, Template]]:
    if isinstance(source, str) and os.path.isfile(source):
        raise ValueError(
            f"The template {str(name)!r} would have the text {source!r}. For that file's text, "
            f"give Path({source!r})."
        )
    if isinstance(source, str | bytes):
        yield name, Template(source)
    elif not isinstance(source, os.PathLike):
        raise TypeError(f"The template {str(name)!r} must be text or a Path, got {source!r:.80}.")
    elif (path := Path(source).expanduser()).is_dir():
        for own in sorted(path.iterdir()):
            yield from _loaded(name / own.name, own)
    else:
        data = path.read_bytes()
        content = data if b"\0" in data else data.decode(errors="surrogateescape")
        yield name, Template(content, bool(path.stat().st_mode & 0o100))


def _pattern(inputs: Mapping[str, Any]) -> re.Pattern[str]:
    return re.compile(PLACEHOLDER % ("|".join(map(re.escape, inputs)) or "(?!)"))


def filled(text: str, inputs: Mapping[str, Any]) -> str:
    """In one pass, so that braces in a value stay as they are."""

    def value(found: re.Match[str]) -> str:
        try:
            return format(inputs[found[1]], found[2] or "")
        except (TypeError, ValueError) as error:
            raise ValueError(f"{found[0]} cannot take {inputs[found[1]]!r}: {error}") from None

    return _pattern(inputs).sub(value, text)


def check_spelling(texts: list[str], inputs: Mapping[str, Any]) -> None:
    """A word in braces is the program's own, unless an input has no placeholder."""
    text = "\n".join(texts)
    used = {name for name, _ in _pattern(inputs).findall(text)}
    if unused := [name for name in inputs if name not in used]:
        for found in re.finditer(PLACEHOLDER % r"[^\W\d]\w*", text):
            if found[1] not in inputs:
                raise ValueError(
                    f"The placeholder {found[0]} names no input, and the input {unused[0]!r} has "
                    "no placeholder. Is it misspelt?"
                )


def write(path: Path, template: Template, inputs: Mapping[str, Any]) -> bytes:
    data = template.content
    if isinstance(data, str):
        data = filled(data, inputs).encode(errors="surrogateescape")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    if template.is_executable:
        path.chmod(path.stat().st_mode | 0o100)
    return data
