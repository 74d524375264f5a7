"""Equivalent ways to write a case."""

from dataclasses import dataclass
from pathlib import Path

# Another unit for each, and how many of it make one.
OTHER_UNITS = {
    "s": ("ms", 1e3),
    "um": ("cm", 1e-4),
    "mM": ("uM", 1e3),
    "mV": ("V", 1e-3),
    "mM/s": ("M/min", 0.06),
    "S/m**2": ("mS/cm**2", 0.1),
    "A/m**2": ("uA/cm**2", 100),
    "m**2/s": ("um**2/ms", 1e9),
    "1/m": ("1/um", 1e-6),
    "1/s": ("1/h", 3600),
    "1/mM/s": ("1/M/ms", 1),
    "mol/m**2/s": ("pmol/cm**2/s", 1e8),
}


@dataclass(frozen=True)
class Style:
    """All that should not matter."""

    clock: float = 0.0  # s before anything happens; only a case at rest can wait
    other_units: bool = False
    writing: str = "number"  # or "formula", "parameter" or "file"
    other_names: bool = False  # and the other order
    idle_solute: bool = False


class Writer:
    """Writes names and values in its `style`."""

    def name(self, plain):
        return f"a_{plain[::-1]}" if self.style.other_names else plain

    def given(self, value, unit, times=" "):
        """A quantity, or with times='*' a term of a formula."""
        unit, factor = OTHER_UNITS[unit] if self.style.other_units else (unit, 1)
        text = f"{value * factor:.15g}{times}{unit}"
        return f"({text})" if times == "*" else text

    def moment(self, time, times=" "):
        return self.given(self.style.clock + time, "s", times)

    def timed(self, table, key, value, unit, start, width):
        """The table, with that key at its value only within a window."""
        writing, ends = self.style.writing, (start, start + width)
        is_source = key == "flux"
        if writing == "number":
            return table | {key: self.given(value, unit), "during": list(map(self.moment, ends))}
        if writing == "file":
            first, last = (self.style.clock + time for time in ends)
            rows = [
                f"{t!r},{v!r}" for t, v in ((first, 0), (first, value), (last, value), (last, 0))
            ]
            path = Path(f"{key}.csv").absolute()
            path.write_text("\n".join([f"time [s],value [{unit}]", *rows]))
            if not is_source:
                return table | {key: {"file": path}}
            return table | {"type": "time_course", "file": path}
        first, last = (self.moment(time, "*") for time in ends)
        formula = f"where({first} < t < {last}, 1, 0) * {self.given(value, unit, '*')}"
        if writing == "formula":
            return table | {key: formula} | ({"type": "formula"} if is_source else {})
        if not is_source:
            own = {"ions": {"K": 1}, "flux": "level * (v_m - E.K) / F"}
            return own | {"type": "formula", "parameters": {"level": formula}}
        parameters = {"level": self.given(value, unit), "on": first, "off": last}
        flux = "where(on < t < off, 1, 0) * level"
        return table | {"type": "formula", "flux": flux, "parameters": parameters}
