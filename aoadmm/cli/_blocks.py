"""Which kind of model a command line asks for, and which flags belong to which of its inputs."""

import argparse
import itertools
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from aoadmm.cli._arguments import build_parser
from aoadmm.io._formats import plain_name

BLOCK = "--block"


def _sections(words: Sequence[str]) -> tuple[list[str], list[list[str]]]:
    """Return the words before the first ``--block``, and those after each."""
    sections: list[list[str]] = [[]]
    for word in words:
        flag, equals, name = word.partition("=")
        if flag == BLOCK:
            sections.append([name] if equals else [])
        else:
            sections[-1].append(word)
    return sections[0], sections[1:]


def each_input(args: Namespace) -> dict[str, Namespace]:
    """Return a block for each input, which is named after it."""
    blocks = {}
    for path in args.input:
        if (name := plain_name(Path(path).resolve().name)) in blocks:
            raise ValueError(f"two inputs are called {name!r}; give each as {BLOCK} NAME INPUT")
        blocks[name] = Namespace(**vars(args) | {"input": [path]})
    return blocks


def _with_blocks(parser: argparse.ArgumentParser, head: list[str], sections: list) -> Namespace:
    """A flag of the whole fit may stand anywhere. An input's, before the blocks, is for all."""
    inputs, flags = {}, {}
    for words in sections:
        plain = list(itertools.takewhile(lambda word: not word.startswith("-"), words))
        if len(plain) < 2 or not plain[0].strip():
            parser.error(f"{BLOCK} takes a name and then its input, as in {BLOCK} rna counts.csv")
        if plain[0] in inputs:
            parser.error(f"two blocks are named {plain[0]!r}")
        inputs[plain[0]], flags[plain[0]] = [f"{BLOCK}={plain[0]}", *plain[1:]], words[len(plain) :]
    first = next(iter(inputs.values()))
    args, rest = parser.parse_known_args([*head, *first, *itertools.chain(*flags.values())])
    if rest and args.input != first[1:]:
        parser.error(f"{args.input[0]} is in no block; put {BLOCK} NAME before each input")
    args.blocks = {name: parser.parse_args([*head, *inputs[name], *flags[name]]) for name in inputs}
    return args


def _kind_of(parser: argparse.ArgumentParser, args: Namespace) -> str:
    """Check the flags that only one kind of model takes. Without ``--model``, they choose it."""
    ranks, error = getattr(args, "rank", None), getattr(args, "relative_error", None)
    if args.command == "fit" and ranks is None and error is None:
        parser.error("the following arguments are required: --rank/-r")
    signs = {
        BLOCK: (args.block, "coupled"),
        "a rank for each mode": (isinstance(ranks, tuple), "tucker"),
        "--relative-error": (error is not None, "tucker"),
    }
    kind = args.kind or next((kind for given, kind in signs.values() if given), "cp")
    signs |= {
        "--weight": (args.weight != 1, "coupled"),
        "--components": (args.components, "coupled"),
    }
    for sign, (given, own) in signs.items():
        if given and own != kind:
            parser.error(f"{sign} is for --model {own}, not {kind}")
    return kind


def parse(words: Sequence[str]) -> Namespace:
    """Return the flags. Their ``blocks`` has each block's own, or the one input's under ""."""
    parser, (head, sections) = build_parser(), _sections(words)
    args = _with_blocks(parser, head, sections) if sections else parser.parse_args(head)
    if args.command is None:
        return args
    if args.command != "score":
        args.kind = _kind_of(parser, args)
    if not sections:
        try:
            args.blocks = each_input(args) if args.kind == "coupled" else {"": args}
        except ValueError as error:
            parser.error(str(error))
    return args
