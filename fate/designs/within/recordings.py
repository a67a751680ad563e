"""With `within=`, the sample's subjects are recordings, and each belongs to one block."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, count, listing
from fate._options import Options, column_names
from fate.data.curves import ids
from fate.data.sample.sample import Blocks
from fate.formula.translate import Expression
from fate.formula.treatment import plain_level


def recording_key(
    data: pd.DataFrame, options: Options, treatments: Sequence[Expression]
) -> tuple[Any, ...]:
    """The columns of `id=`, and as many of the block's and the treatments' as part the recordings.

    A recording is of one block under one condition. So `id="person"` is enough if each arm has one
    recording, and trials may be numbered afresh for each person or condition.
    """
    key, within = ids.key_names(options.id), options.within
    of_block = ids.present_in(data, column_names(within))
    if not key and options.time is not None:
        key = tuple(of_block)
    if not key or len(ids.present_in(data, key)) < len(key):
        return key
    of_treatments = ids.present_in(data, [v for factor in treatments for v in factor.variables])
    table = ids.with_columns(data, [*key, *of_block, *of_treatments], "data")
    for name in dict.fromkeys([*of_block, *of_treatments]):
        if name not in key and _varies_within(table, name, key):
            key = (*key, name)
    return key


def _varies_within(table: pd.DataFrame, name: Any, key: Sequence[Any]) -> bool:
    recording, values = ids.read_ids(table, key)[0], pd.factorize(table[name])[0]
    present = (recording >= 0) & (values >= 0)
    pairs = ids.combined(recording[present], values[present])
    return bool(pairs.max(initial=-1) >= len(np.unique(recording[present])))


def blocks_of(column: pd.Series, kept: Ints, order: Ints, names: Sequence[str]) -> Blocks:
    """`column` has everybody's label, and `order` sorts the kept subjects."""
    codes, labels = pd.factorize(column.iloc[kept[order]])
    return Blocks(codes[np.argsort(order)], list(map(plain_level, labels)), names)


def check_nested(columns: Mapping[str, pd.Series], kept: Ints) -> None:
    """`columns` has the values of `within=`, and of the other options on dependence."""
    if others := [option for option in ("strata", "serial") if option in columns]:
        raise FateError(
            f"within= takes its units as independent, so it has no valid variance with "
            f"{others[0]}=. If units share more, as in one site or week, name that with cluster=."
        )
    if "cluster" in columns:
        block, cluster = (columns[option].iloc[kept] for option in ("within", "cluster"))
        clusters_of_block = cluster.groupby(block.to_numpy()).nunique()
        if len(spread := clusters_of_block.index[clusters_of_block > 1]):
            raise FateError(
                f"Each unit of within= must lie in one cluster, but {count(len(spread), 'unit')} "
                f"({listing(spread, 3)}) lie in several. If units are numbered within clusters, "
                f"name both columns, as in within={[cluster.name, block.name]}."
            )
