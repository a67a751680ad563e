"""Which of the formula's names the `curves` argument stands for."""

from collections.abc import Collection, Mapping
from typing import Any

from fate._errors import FateError, listing
from fate.data.curves import read, wide
from fate.formula import tables


def by_name(
    curves: Any, names: list[str], columns: Collection[Any], alone: bool
) -> tuple[dict[str, Any], bool]:
    """`curves` as a dict, and whether its entries replace the formula's outcome.

    `names` are the outcomes' variables, and `columns` those of `data`. A variable that stands
    `alone` before the tilde may name all the coordinates of a scikit-fda object.
    """
    if curves is None or isinstance(curves, Mapping):
        return {
            name: tables.as_frame(entry, "curves") if tables.is_table(entry) else entry
            for name, entry in (curves or {}).items()
        }, False
    if tables.is_table(curves):
        curves = tables.as_frame(curves, "curves")
        if in_table := [name for name in names if holds(curves, name)]:
            return dict.fromkeys(in_table, curves), False
    if len(names) > 1:
        names = [name for name in names if name not in columns] or names
    if read.is_fdata(curves) and curves.dim_codomain > 1:
        outcome_names = _coordinates(list(curves.coordinate_names), names, alone)
        return {name: curves.coordinates[j] for j, name in enumerate(outcome_names)}, names[
            0
        ] not in outcome_names
    if len(names) > 1:
        raise FateError(
            f"The outcomes name {listing(names)}, but curves holds one set of curves. Name "
            f"each in a dict, as in curves={{{names[0]!r}: ..., {names[1]!r}: ...}}."
        )
    return {names[0]: curves}, False


def holds(table: Any, name: str) -> bool:
    """Whether the table has a column of this name, or several with it as their stem."""
    top = table.columns.get_level_values(0)
    return name in top or len(wide.stem_columns(top, name)) > 1


def _coordinates(coordinate_names: list[Any], names: list[str], alone: bool) -> list[str]:
    """The outcome's name for each coordinate of a vector-valued scikit-fda object."""
    if repeated := sorted(
        {name for name in coordinate_names if name and coordinate_names.count(name) > 1}
    ):
        if len(names) != len(coordinate_names) or set(names) & set(coordinate_names):
            raise FateError(
                f"Several of the curves' coordinates are called {listing(repeated)}. Give each "
                "its own name in coordinate_names."
            )
        return names
    if set(names) <= set(coordinate_names):
        return coordinate_names
    if len(names) == len(coordinate_names) and not set(names) & set(coordinate_names):
        return names
    if alone:
        return [name or f"{names[0]}{j + 1}" for j, name in enumerate(coordinate_names)]
    raise FateError(
        f"The outcomes {listing(names)} do not match the curves' {len(coordinate_names)} "
        f"coordinates ({listing(coordinate_names)}). Name one outcome for each."
    )


def for_right_side(
    curves: Any, outcomes: Collection[str], right: Collection[str], data: Any
) -> Any:
    """If `data` holds the outcomes, unnamed curves are the one name in `right` that it lacks."""
    lacking = [name for name in right if not holds(data, name)]
    if curves is None or isinstance(curves, Mapping) or len(lacking) != 1:
        return curves
    in_curves = tables.is_table(curves) and any(
        holds(tables.as_frame(curves, "curves"), name) for name in outcomes
    )
    in_data = all(holds(data, name) for name in outcomes)
    return {lacking[0]: curves} if in_data and not in_curves else curves
