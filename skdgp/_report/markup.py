"""HTML in which all text is escaped unless it was made here."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape

from skdgp._report.words import printable


class Html(str):
    """Markup, as against text."""


def _escaped(text: object) -> str:
    return text if isinstance(text, Html) else escape(printable(text))


def tag(element: str, /, *children: object, **attributes: object) -> Html:
    """An attribute's underscores become hyphens, and a last one is dropped, as in ``class_``."""
    start = element + "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(printable(value))}"'
        for key, value in attributes.items()
    )
    if element in ("img", "meta"):
        return Html(f"<{start}>")
    return Html(f"<{start}>{''.join(map(_escaped, children))}</{element}>")


def paragraph(*sentences: str, class_: str = "") -> Html:
    """Empty sentences are left out."""
    text = Html(" ".join(_escaped(own) for own in sentences if own))
    return tag("p", text, class_=class_) if class_ else tag("p", text)


def aside(*sentences: str) -> Html:
    return paragraph(*sentences, class_="aside")


def bullets(items: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], *, text: bool = False) -> Html:
    """A row's first cell names it. The others are numbers, unless they are ``text``.

    On a narrow screen the table scrolls sideways, and the page does not.
    """
    head = tag("thead", tag("tr", *(tag("th", name, scope="col") for name in header)))
    body = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    whole = tag("table", head, tag("tbody", *body), class_="text" if text else "numbers")
    return tag("div", whole, class_="scroll", tabindex=0)


def bar(share: float) -> Html:
    return tag("span", tag("span", style=f"width:{share:.1%}"), class_="bar", aria_hidden="true")


def grid(figures: Iterable[Html]) -> Html:
    return tag("div", *figures, class_="grid")


def apology(what: str, error: Exception) -> Html:
    return paragraph(f"{what} could not be made:", str(error) or repr(error), class_="missing")
