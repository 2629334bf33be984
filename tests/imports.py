"""Checks that imports point down the floors of docs/architecture.md, and form no circle."""

import graphlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# Top floor first.
LAYERS = [
    {"diagnostics", "internal"},
    {"imaging", "device"},
    {"layers"},
    {"ops"},
    {"backends"},
    {"helpers"},
    {"bridge"},
    {"options", "error"},
]
TOOLS = [{"train"}, {"networks", "io"}, {"export"}, {"atomic", "bridge", "tensors"}]

Name = tuple[str, ...]


def expand(tree: str) -> list[Name]:
    """The paths in a `use` tree such as `a::{b, c::{self, d}}`."""
    done: list[Name] = []
    prefixes: list[Name] = [()]
    path: Name = ()
    for token in re.findall(r"\w+|[{},]", re.sub(r"\s+as\s+\w+", "", tree)) + [","]:
        if token == "{":
            prefixes.append(prefixes[-1] + path)
            path = ()
        elif token in ",}":
            done += [prefixes[-1] + tuple(part for part in path if part != "self")] if path else []
            path = ()
            if token == "}":
                prefixes.pop()
        else:
            path += (token,)
    return done


class Crate:
    def __init__(self, root: Path) -> None:
        self.code: dict[Name, str] = {}
        for file in root.rglob("*.rs"):
            parts = file.relative_to(root).with_suffix("").parts
            if parts[0] != "bin":
                text = re.split(r"#\[cfg\(test\)]\n(mod tests|extern)", file.read_text())[0]
                module = parts[:-1] if parts[-1] in ("mod", "lib", "main") else parts
                self.code[module] = re.sub(r'//.*|\'"\'|"(?:\\.|[^"\\])*"', "", text)

    def absolute(self, module: Name, path: Name) -> Name | None:
        if path[0] == "crate":
            return path[1:]
        if path[0] == "super":
            rest = path[1:]
            return (
                self.absolute(module[:-1], rest) if rest[:1] == ("super",) else module[:-1] + rest
            )
        return module + path if module + path[:1] in self.code else None

    def uses(self, module: Name, keyword: str) -> Iterator[Name]:
        for tree in re.findall(keyword + r" ([^;]*);", self.code[module]):
            yield from filter(None, (self.absolute(module, path) for path in expand(tree)))

    def home(self, path: Name) -> Name:
        """The file that defines `path`, behind any re-exports."""
        module = next(path[:end] for end in range(len(path), -1, -1) if path[:end] in self.code)
        item = path[len(module) :][:1]
        exports = self.uses(module, r"pub(?:\(\w+\))? use")
        return next((self.home(export) for export in exports if export[-1:] == item), module)

    def imports(self, module: Name) -> set[Name]:
        code = self.code[module]
        named = list(self.uses(module, r"\buse"))
        # A module that is imported whole stands for the items that are reached through it.
        modules = {path[-1]: path for path in named if path in self.code}
        paths = [path for path in named if path not in self.code]
        for text in re.findall(r"\w+(?:::\w+)+", re.sub(r"\buse [^;]*;", "", code)):
            path = tuple(text.split("::"))
            full = (
                modules[path[0]] + path[1:] if path[0] in modules else self.absolute(module, path)
            )
            paths += [full] if full else []
        return {self.home(path) for path in paths} - {module}


def faults(root: Path, floors: list[set[str]]) -> Iterator[str]:
    crate = Crate(root)
    graph = {module: crate.imports(module) for module in crate.code}
    floor = {name: level for level, names in enumerate(floors) for name in names}
    for module, imports in sorted(graph.items()):
        for other in sorted(imports):
            if floors and module and other and floor[other[0]] < floor[module[0]]:
                yield f"{'/'.join(module)} imports {'/'.join(other)}, from a floor above it"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield "an import circle: " + " <- ".join("/".join(module) for module in error.args[1])


if __name__ == "__main__":
    checkout = Path(__file__).parent.parent
    crates = {
        "src": LAYERS,
        "tools/src": TOOLS,
        "tools/src/bin/guided-filter": [],
        "kernels/src": [],
    }
    found = [fault for root, floors in crates.items() for fault in faults(checkout / root, floors)]
    sys.exit("\n".join(found) or None)
