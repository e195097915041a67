"""Read the files of the public libraries into the keys of the runner's JSON format."""

import json
import re
from pathlib import Path

from examples.benchmarks.formats import gams, gset, matpower
from examples.benchmarks.formats.text import (
    FormatError,
    is_gzipped,
    number,
    numbered_lines,
    read_text,
)

__all__ = ["FormatError", "is_instance", "name_of", "read", "read_best_values"]

KEYS = "n", "sense", "lower", "upper", "integer", "start", "objective", "constraints"


def _read_json(path: Path) -> dict:
    try:
        data = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise FormatError(path, error.lineno, f"{error.msg}.") from None
    missing = [key for key in KEYS if not isinstance(data, dict) or key not in data]
    if missing:
        raise FormatError(path, 1, f"these keys are missing: {', '.join(missing)}.")
    return data


# Gset's own files have no ending.
READERS = {
    ".json": _read_json,
    ".gms": gams.read,
    ".m": matpower.read,
    ".txt": gset.read,
    "": gset.read,
}


def _unzipped(path: Path) -> Path:
    return path.with_suffix("") if is_gzipped(path) else path


def name_of(path: Path) -> str:
    return _unzipped(path).stem


def is_instance(path: Path) -> bool:
    """Whether a file in a folder is taken for an instance. Gset's are known by their names."""
    reader = READERS.get(_unzipped(path).suffix.lower()) if path.is_file() else None
    return bool(re.fullmatch(r"[Gg]\d+", name_of(path))) if reader is gset.read else bool(reader)


def read(path: Path) -> dict:
    reader = READERS.get(_unzipped(path).suffix.lower())
    if reader is None:
        raise FormatError(path, 1, "the name must end in .gms, .m, .txt or .json, or that and .gz.")
    return {"name": name_of(path), "best": None} | reader(path)


def read_best_values(path: Path) -> dict[str, float]:
    """A name and a value on each line, parted by blanks or a comma, after an optional heading."""
    lines = [
        (i, text.partition("#")[0].replace(",", " ").split()) for i, text in numbered_lines(path)
    ]
    lines = [(i, words) for i, words in lines if words]
    if lines and not re.search(r"\d", "".join(lines[0][1])):
        del lines[0]
    values = {}
    for line, words in lines:
        if len(words) != 2:
            raise FormatError(path, line, "expected two columns: a name and its best value.")
        values[words[0].strip('"')] = number(words[1].strip('"'), path, line)
    return values
