"""The words and punctuation of Newick and NEXUS text."""

import re

_TOKEN = re.compile(
    r"""\s*(?:(?P<mark>[(),:;=\[])|'(?P<single>(?:[^']++|'')*+)'|"(?P<double>[^"]*)"|(?P<word>[^\s(),:;=\['"\]][^\s(),:;=\[\]]*)|(?P<other>\S))"""
)
_BRACKET = re.compile(r"[\[\]]")


class Tokens:
    """A reader of tokens that passes over comments. `kind` is the punctuation mark, or "word", "quoted" or "end"."""

    def __init__(self, text: str) -> None:
        self.text, self.position, self.kind, self.value = text, 0, "", ""
        self.gap = ""  # the white space and comments before this token
        self.advance()

    def advance(self) -> str:
        """Move to the next token, and return the value of the one that is left behind."""
        value, start = self.value, self.position
        while (match := _TOKEN.match(self.text, self.position)) and match["mark"] == "[":
            self._skip_comment(match.end())
        if match is None:
            self.kind, self.value = "end", ""
            return value
        group, self.position = match.lastgroup or "", match.end()
        self.gap = self.text[start : match.start(group)]
        self.kind = {"mark": match[group], "word": "word", "other": "other"}.get(group, "quoted")
        self.value = match[group].replace("''", "'") if group == "single" else match[group]
        return value

    def _skip_comment(self, start: int) -> None:
        depth, self.position = 1, start
        for bracket in _BRACKET.finditer(self.text, start):
            depth += 1 if bracket.group() == "[" else -1
            if not depth:
                self.position = bracket.end()
                return
        raise self.error("a comment is never closed")

    def pass_line(self) -> None:
        end = self.text.find("\n", self.position)
        self.position = len(self.text) if end < 0 else end
        self.advance()

    def take(self, kind: str) -> bool:
        if found := self.kind == kind:
            self.advance()
        return found

    def label(self) -> str | None:
        """Read a label. Words that follow each other are one label, which should have been in quotes."""
        if self.kind == "quoted":
            return self.advance()
        words = []
        while self.kind in ("word", "="):
            words.append(self.advance())
        return " ".join(words).replace(" = ", "=") or None

    def command(self) -> list[str]:
        """The words up to the next semicolon, without punctuation."""
        words = []
        while self.kind not in (";", "end"):
            kind, word = self.kind, self.advance()
            if kind in ("word", "quoted"):
                words.append(word)
        self.advance()
        return words

    def error(self, fault: str) -> ValueError:
        line, near = self.text.count("\n", 0, self.position) + 1, self.text[max(self.position - 30, 0) : self.position]
        return ValueError(f"{fault}, in line {line} at {near.strip()!r}")
