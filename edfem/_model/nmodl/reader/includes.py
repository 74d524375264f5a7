"""An NMODL file's text, with the files that it includes in their places."""

import codecs
import os
import re
from pathlib import Path

from edfem._files.textfile import require_file
from edfem._model.nmodl.reader.syntax import ASIDE, Refusal
from edfem._support import limits
from edfem._support.errors import brief

_INCLUDE = re.compile(rf'\bINCLUDE\s*"(?P<name>[^"\n]*)"|{ASIDE.pattern}', re.DOTALL)


class Text:
    """A file's full text. `included` has the included files' paths, from the first one's folder."""

    def __init__(self, path: Path) -> None:
        self._folder, self._size = path.parent, 0
        self.included: list[str] = []
        self._lines: list[str] = []
        self._origins: list[str] = []
        require_file(path, limits.NMODL_BYTES)
        try:
            self._add([path.name])
        except Refusal as error:
            raise ValueError(f"{path.name}: {self.located(str(error))}") from None
        self.whole = "\n".join(self._lines)

    def located(self, message: str) -> str:
        """The message, with its line number in the whole text turned into a line of its file."""

        def origin(line: re.Match[str]) -> str:
            return self._origins[min(max(int(line[1]), 1), len(self._origins)) - 1]

        return re.sub(r"^line (\d+)", origin, message)

    def _add(self, chain: list[str]) -> None:
        """Append the text of the last file in `chain`, in which each file includes the next."""
        raw = (self._folder / chain[-1]).read_bytes()
        is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = raw.decode(
            "utf-16" if is_wide else "utf-8-sig", "replace"
        )  # a wrong encoding can affect only comments
        text, start, line = re.sub(r"\r\n?", "\n", text), 0, 1
        self._size += len(raw)
        for match in (*(m for m in _INCLUDE.finditer(text) if m["name"] is not None), None):
            lines = text[start : match.start() if match else None].split("\n")
            self._lines += lines
            place = f" of {chain[-1]}" * (len(chain) > 1)
            self._origins += [f"line {line + index}{place}" for index in range(len(lines))]
            if match:
                start, line = match.end(), line + len(lines) - 1 + match[0].count("\n")
                try:
                    name = self._found(match["name"], chain)
                except ValueError as error:
                    reason = f"INCLUDE {brief(match['name'])}: {error}"
                    raise Refusal(len(self._lines), reason) from None
                self.included += [name] * (name not in self.included)
                self._add([*chain, name])

    def _found(self, given: str, chain: list[str]) -> str:
        """Find an included file, beside the file that includes it or else beside the first one."""
        names = [os.path.normpath(Path(chain[-1]).parent / given), os.path.normpath(given)]
        name = next((name for name in names if os.path.isfile(self._folder / name)), names[0])
        real, folder = Path(os.path.realpath(self._folder / name)), self._folder.resolve()
        if os.path.isabs(name) or ".." in Path(name).parts or not real.is_relative_to(folder):
            raise ValueError(f"it is outside the folder of {chain[0]}; copy it there, or below")
        require_file(self._folder / name, limits.NMODL_BYTES)
        if name in chain or len(chain) > limits.NMODL_NESTING:
            raise ValueError("it includes itself in the end; remove that INCLUDE")
        if self._size + real.stat().st_size > limits.NMODL_BYTES:
            raise ValueError(f"with it, the text is over {limits.NMODL_BYTES / 1e3:g} kB")
        return name
