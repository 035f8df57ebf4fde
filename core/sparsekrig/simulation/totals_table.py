"""The totals of a simulation: as a reply, as columns, and as text."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, SerializeAsAny

from sparsekrig.models.limits import absent
from sparsekrig.schema import Floats, Report, Result, Schema, Vector


class Distribution(Schema):
    """One total, across the realisations. A mean grade is null in those with nothing above the cut-off."""

    mean: float | None
    standard_deviation: float | None
    quantiles: Vector = Field(description="At the totals' `probabilities`.")
    values: Vector = Field(description="In each realisation.", repr=False)

    @classmethod
    def of(cls, values: Floats, probabilities: tuple[float, ...]) -> Self:
        known = values[~np.isnan(values)]
        return cls(
            mean=known[0] + (known - known[0]).mean() if len(known) else None,
            standard_deviation=(known - known[0]).std(ddof=1) if len(known) > 1 else None,
            quantiles=np.quantile(known if len(known) else [np.nan], probabilities),
            values=values,
        )

    def __str__(self) -> str:
        if self.mean is None:
            return "-"
        middle, low, high = map(_rounded, (self.mean, self.quantiles.min(), self.quantiles.max()))
        return middle if low == middle == high else f"{middle} ({low} to {high})"


def _rounded(number: float) -> str:
    return f"{float(f'{number:.4g}'):,.14g}"


def _amount(description: str) -> Any:
    return Field(None, exclude_if=absent, description=description)


class TotalsRow(Schema):
    """What lies above one cut-off in one zone."""

    zone: str | None = Field(description="Null for all zones together, or without zones for all targets.")
    cutoff: float | None = Field(description="Null for the whole zone, whatever its values.")
    length: Distribution | None = _amount("Along one axis.")
    area: Distribution | None = _amount("On two axes.")
    volume: Distribution | None = _amount("On three axes, or with a thickness.")
    mass: Distribution | None = _amount("With a density.")
    mean_grade: Distribution = Field(description="The mean value, weighted by the last of the amounts above.")
    contained: Distribution = Field(description="That amount times the mean grade, such as the metal.")


class Totals(Schema):
    """How much lies above each cut-off, and how sure that is."""

    above: list[TotalsRow] = Field(description="For each zone, each cut-off in rising order.")
    whole: list[TotalsRow] = Field(description="Each zone without a cut-off. All together come first.")
    probabilities: tuple[float, ...]
    units: dict[str, str] = Field(description="Of each quantity that the rows have.")

    def by_zone(self) -> list[list[TotalsRow]]:
        """Return the rows of each zone: the whole, then the cut-offs."""
        count = len(self.above) // len(self.whole)
        return [[row, *self.above[at * count : (at + 1) * count]] for at, row in enumerate(self.whole)]

    def heading(self, quantity: str) -> str:
        unit = self.units[quantity]
        return quantity.replace("_", " ") + f" ({unit})" * bool(unit)

    @property
    def interval(self) -> str:
        return f"{100 * min(self.probabilities):g} % to {100 * max(self.probabilities):g} %"

    def columns(self) -> dict[str, NDArray[Any]]:
        rows = [row for zone in self.by_zone() for row in zone]
        columns: dict[str, Any] = {"cutoff": np.array([row.cutoff for row in rows], float)}
        if self.whole[-1].zone is not None:
            columns = {"zone": np.array([_zone_name(row) for row in rows])} | columns
        for name, unit in self.units.items():
            found = [getattr(row, name) for row in rows]
            columns[name] = np.array([each.mean for each in found], float)
            columns[f"{name}_standard_deviation"] = np.array([e.standard_deviation for e in found], float)
            for at, probability in enumerate(self.probabilities):
                columns[f"{name}_quantile_{probability:.15g}"] = np.array([e.quantiles[at] for e in found])
            columns |= {f"{name}_unit": np.full(len(rows), unit)} if unit else {}
        return columns

    def table(self) -> list[list[str]]:
        """Return a header and rows, in words."""
        table = [["zone", "above", *map(self.heading, self.units)]]
        for row in (row for zone in self.by_zone() for row in zone):
            labels = [_zone_name(row), "(all)"] if row.cutoff is None else ["", f"{row.cutoff:.12g}"]
            table.append([*labels, *(str(getattr(row, name)) for name in self.units)])
        return [cells[self.whole[-1].zone is None :] for cells in table]

    def __str__(self) -> str:
        table = self.table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        count = len(self.whole[0].contained.values)
        lines = [f"Totals: the mean ({self.interval}) of {count:,} realisation{'s' * (count > 1)}"]
        return "\n".join(lines + ["   ".join(map(str.ljust, cells, widths)).rstrip() for cells in table])


def _zone_name(row: TotalsRow) -> str:
    return "(all)" if row.zone is None else row.zone


class GradeTonnage(Result):
    """A simulation's totals alone, as tables and pictures hold them."""

    picture: ClassVar[str] = "grade_tonnage"

    report: SerializeAsAny[Report]
    totals: dict[str, Totals]  # by variable; the name of a single one is empty

    def columns(self) -> dict[str, NDArray[Any]]:
        parts = [each.columns() for each in self.totals.values()]
        names = np.repeat(list(self.totals), [len(part["cutoff"]) for part in parts])
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return joined if "" in self.totals else {"variable": names} | joined
