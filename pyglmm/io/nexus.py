"""The commands of a NEXUS file, as far as they say where its trees are and what their tips are called."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

from pyglmm.errors import listing
from pyglmm.io.tree_tokens import Tokens

Tips = list[str | None]
_WITH_TAXA = ("TAXA", "DATA", "CHARACTERS", "UNALIGNED", "DISTANCES")


@dataclass
class _NexusBlock:
    kind: str = ""
    title: str = ""
    link: str | None = None  # the title of the block that has its taxa
    size: int = 0  # its NTAX
    taxa: list[str] = field(default_factory=list)
    translation: dict[str, str] = field(default_factory=dict)


def tree_commands(tokens: Tokens) -> Iterator[Callable[[Tips], Tips]]:
    """Stop before each tree, for the caller to read it, with a function from the labels of its tips to their names."""
    blocks = [block := _NexusBlock()]
    while tokens.kind != "end":
        if tokens.take(";"):
            continue
        keyword, in_trees = tokens.advance().upper(), block.kind in ("TREES", "")
        if keyword == "BEGIN":
            blocks.append(block := _NexusBlock(" ".join(tokens.command()).upper()))
        elif keyword in ("TREE", "UTREE") and in_trees:
            while tokens.kind not in ("=", "(", "end"):
                tokens.advance()
            tokens.take("=")
            yield partial(_names, blocks, tokens)
        elif keyword == "TRANSLATE" and in_trees:
            block.translation = _translation(tokens)
        elif keyword == "MATRIX" and block.kind == "DATA" and not block.taxa:
            block.taxa = _row_names(tokens, block.size)
        elif keyword != "#NEXUS":
            _note(block, keyword, tokens.command())


def _note(block: _NexusBlock, keyword: str, words: list[str]) -> None:
    following = dict(zip(map(str.upper, words), words[1:], strict=False))
    if keyword == "TAXLABELS" and block.kind in (*_WITH_TAXA, "TREES", ""):
        block.taxa = words
    elif keyword == "TITLE":
        block.title = " ".join(words)
    elif keyword == "LINK":
        block.link = following.get("TAXA", block.link)
    elif keyword == "DIMENSIONS" and following.get("NTAX", "").isdecimal():
        block.size = int(following["NTAX"])


def _translation(tokens: Tokens) -> dict[str, str]:
    names: dict[str, str] = {}
    while tokens.kind not in (";", "end"):
        key = tokens.advance()
        if (name := tokens.label()) is None or not (tokens.take(",") or tokens.kind == ";"):
            raise tokens.error("the TRANSLATE table needs pairs of a key and a name, with commas between them")
        if names.setdefault(key, name) != name:
            raise tokens.error(f"the TRANSLATE table gives two names for {key!r}")
    return names


def _row_names(tokens: Tokens, size: int) -> list[str]:
    """A DATA block's taxa, if each of its lines begins with one. The rows of an interleaved matrix come again."""
    names: dict[str, None] = {}
    while tokens.kind not in (";", "end"):
        if "\n" in tokens.gap:
            names[tokens.value] = None
        tokens.advance()
    return list(names) if len(names) == size else []


def _plain(name: str) -> str:
    """Spell a name as NEXUS compares it, which tells neither capitals from small letters nor _ from a space."""
    return name.casefold().replace("_", " ")


def _names(blocks: list[_NexusBlock], tokens: Tokens, tips: Tips) -> Tips:
    """Name the tips. Each is a key of the TRANSLATE table, or else a taxon's name, or else a taxon's number."""
    table = blocks[-1].translation
    if not all(tip in table for tip in tips):
        table = {_plain(key): name for key, name in table.items()} | table
    names = [table.get(tip or "") or table.get(_plain(tip or "")) for tip in tips]
    left = [tip for tip, name in zip(tips, names, strict=True) if tip and name is None]
    if not any(tip.isdecimal() for tip in left):
        return [name or tip for tip, name in zip(tips, names, strict=True)]
    readings = [_numbered(left, block.taxa) for block in _sources(blocks, tokens)] or [{}]
    if any(reading != readings[0] for reading in readings):
        raise tokens.error("its tips are numbers, and there are several TAXA blocks but no LINK to one of them")
    return [name or readings[0].get(tip or "", tip) for tip, name in zip(tips, names, strict=True)]


def _numbered(tips: list[str], taxa: list[str]) -> dict[str, str]:
    """The taxa that tips stand for by number. A number that is a taxon's name is that taxon, unless all are places."""
    places, named = {str(number): name for number, name in enumerate(taxa, start=1)}, set(taxa)
    all_places = places.keys() >= set(tips) and not named.issuperset(tips)
    return {tip: places[tip] for tip in tips if tip in places and (all_places or tip not in named)}


def _sources(blocks: list[_NexusBlock], tokens: Tokens) -> list[_NexusBlock]:
    """The blocks whose taxa the last block may mean: the one that it links to, or those that came last before it."""
    if (link := blocks[-1].link) is not None:
        titled = [block for block in blocks if block.kind == "TAXA" and block.title]
        if linked := [block for block in titled if _plain(block.title) == _plain(link)]:
            return linked[-1:]
        if titled:
            titles = listing(block.title for block in titled)
            raise tokens.error(f"its LINK is to the taxa {link!r}, and the TAXA blocks are {titles}")
    sources: list[_NexusBlock] = []
    for block in reversed(blocks):
        if block.kind == "TREES" and sources:
            break
        if block.taxa:
            sources.append(block)
    return [block for block in sources if block.kind == "TAXA"] or sources
