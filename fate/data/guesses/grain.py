"""The one check of what a row is, which database designers call a table's grain.

A call says that each row is a subject, or with `time=` a subject's visit. That can be wrong in
three ways, and each gets a warning with its way out. None changes a number.

    The rows are finer      Several have one id and time: other endpoints, people or trials
    The rows are coarser    Several subjects are one person: visits, days, conditions or imputations
    A row is no reading     A visit copies the others, or a surface's columns are outcomes

What counts as evidence is in `formula/guesses.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fate._arrays import Ints, first_rows
from fate._errors import Notes
from fate._options import Options
from fate.data.curves import ids, read
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table
from fate.data.curves.schedule import MOST_WAVES
from fate.data.sample import rows
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Reader
from fate.data.sample.sample import Sample
from fate.formula import guesses
from fate.formula.guesses import BEYOND_CHANCE


def check_grain(
    sample: Sample,
    source: CurveSource,
    kept: Ints,
    options: Options,
    reader: Reader,
    notes: Notes,
) -> None:
    subjects = source.subjects
    outcome_columns = [label for labels in source.columns.values() for label in labels]
    for name, table in source.tables_that_may_repeat():
        _check_finer(name, table, subjects.id, options.time, outcome_columns, notes)
    table = (
        sample.subjects.labels.to_frame(index=False) if subjects.id else subjects.data.iloc[kept]
    )
    if (imputation := _stacked_imputations(table)) is not None:
        notes.warn(
            f"Every subject is there once for each {imputation!r}. {rows.pool_advice(imputation)}"
        )
    elif options.dependence.keys() <= {"cluster", "strata"}:
        _check_coarser(sample, table, outcome_columns, bool(subjects.id), reader, notes)
    _check_crossed_clusters(sample, notes)
    for panel in sample.panels:
        if panel.axis.dimensions == 1 and not panel.complete:
            _check_derived_visits(panel, notes)
        if panel.axis.dimensions == 2 and source.grid(panel.name) is None:
            _check_channels(panel, notes)


def _stacked_imputations(table: pd.DataFrame) -> Any:
    """The column that numbers them, if several of about one size are in the table."""
    for name, codes in rows.coded(
        table, filter(guesses.names_an_imputation, rows.names(table, ()))
    ):
        sizes = np.bincount(codes + 1)[1:]
        if len(sizes) > 2 and sizes[1:].min() == sizes.max() >= BEYOND_CHANCE:
            return name
    return None


def _check_crossed_clusters(sample: Sample, notes: Notes) -> None:
    """A list of columns makes one cluster of each combination, and not two-way clusters."""
    names = sample.subjects.columns.get("cluster", ())
    are_single = sample.subjects.clusters == sample.n
    lasting = [name for name in names if not guesses.names_a_time(name)]
    if len(names) > 1 and (are_single or 0 < len(lasting) < len(names)):
        result = (
            "each has one subject, so nothing is clustered"
            if are_single
            else "that is not two-way clustering"
        )
        notes.warn(
            f"cluster={list(names)} makes a cluster of each combination, and {result}. Cluster by "
            f"the one in which the treatment is given, as in cluster={(lasting or names)[0]!r}."
        )


def _check_finer(
    name: str, table: pd.DataFrame, key: Sequence[Any], time: Any, skip: Sequence[Any], notes: Notes
) -> None:
    key = ids.present_in(table, key)
    table = ids.with_columns(table, [*key, time], name)
    if outcomes := [label for label in skip if label in table.columns]:
        table = table.dropna(subset=outcomes, how="all")  # as the rows of another form are
    if table.empty:
        return
    subject = ids.read_ids(table, key)[0]
    times = read.visit_times(table, time, subject)[1]
    if (column := rows.tells_visits_apart(table, subject, times, [*key, time, *skip])) is not None:
        notes.warn(
            f"Rows with one id and time differ in {column!r}, and were averaged. "
            + rows.finer_advice(table, name, key, column)
        )


@dataclass(frozen=True)
class _Owner:
    """A column whose values may be people, each with several of the sample's subjects."""

    name: Any
    codes: Ints
    has_one_arm: bool  # whether each is in one arm throughout
    has_several_arms: bool  # whether most are in several
    is_adjusted_for: bool

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


def _owners(sample: Sample, coded: dict[Any, Ints]) -> list[_Owner]:
    """The likeliest come first."""
    values = sample.subjects.treatment.factor_values().values()
    arm = ids.combined(*(pd.factorize(each)[0] for each in values))
    adjusted = {name for term in sample.outcome_covariates.terms for name in term.variables}
    owners = []
    for name, codes in coded.items():
        if codes.min() >= 0 and 1 <= codes.max() < sample.n - min(BEYOND_CHANCE, sample.n // 2):
            arms = np.bincount(codes[first_rows(ids.combined(codes, arm))])
            varies = 2 * np.count_nonzero(arms > 1) >= len(arms)
            owners.append(
                _Owner(name, codes, bool(arms.max() == 1), bool(varies), name in adjusted)
            )
    return sorted(
        owners,
        key=lambda o: (
            not guesses.names_a_person(o.name),
            not guesses.names_an_id(o.name),
            -o.size,
        ),
    )


def _check_coarser(
    sample: Sample,
    table: pd.DataFrame,
    outcome_columns: Sequence[Any],
    is_key: bool,
    reader: Reader,
    notes: Notes,
) -> None:
    """`table` has a row a subject: their key's parts if `is_key`, and otherwise all their data."""
    has_curves = any(panel.axis.dimensions for panel in sample.panels)
    skip = [*sample.responses, *outcome_columns]
    could_own = [
        name
        for name in rows.names(table, skip)
        if is_key or guesses.names_an_id(name) or (not has_curves and rows.is_discrete(table, name))
    ]
    owners = _owners(sample, dict(rows.coded(table, could_own)))
    start = (
        f"Each of the {sample.n:,} {'curves' if has_curves else 'rows'} counts as a subject, but"
    )
    for owner in owners:
        name, among = owner.name, f"{owner.size:,} values of {owner.name!r}"
        is_named = guesses.names_a_person(name) or (sample.treated and guesses.names_an_id(name))
        is_in_one_cluster = _is_nested(owner.codes, sample.subjects.cluster)
        if "cluster" in sample.subjects.columns or "strata" in sample.subjects.columns:
            if is_in_one_cluster and reader.cluster_mends_visits:
                return
            if not guesses.names_a_person(name):
                continue
        if owner.has_one_arm and not (has_curves or is_key):
            is_likely = is_named or (sample.treated and owner.size >= BEYOND_CHANCE)
            time = (
                rows.time_within(table, owner.codes, name, skip, outcome_columns)
                if is_likely
                else None
            )
            is_visit = not is_in_one_cluster or (
                time not in outcome_columns and guesses.names_a_time(time)
            )
            if time is not None and is_visit and owner.size <= sample.n / 1.5:
                way_out = reader.advice_for_visits(name, time, time in outcome_columns)
                notes.warn(f"{start} data looks like a long table with {among}. If so, {way_out}.")
                return
        if is_in_one_cluster:
            return
        if owner.has_one_arm and is_named and "cluster" in sample.subjects.columns:
            notes.warn(
                f"{start} they come from {among}, some in several clusters, as after matching with "
                "replacement. The bands are then too narrow. Give fate the table from before the "
                f"matching, with the covariates; or at least pass cluster={name!r}."
            )
            return
        if owner.has_one_arm and (is_named or is_key) and owner.size >= 2 * sample.arms:
            in_one_arm = ", each in one arm" if sample.treated else ""
            notes.warn(
                f"{start} they come from {among}{in_one_arm}. If those share more, as a person's "
                f"days do, the bands are too narrow: pass cluster={name!r}."
            )
            return
        if (
            owner.has_one_arm
            or owner.is_adjusted_for
            or not _is_person(sample, table, owner, is_key)
        ):
            continue
        if owner.has_several_arms and sample.panels:
            notes.warn(
                f"{start} they come from {among}, and {sample.subjects.treatment.name} varies "
                f"within those. To compare each with itself, pass within={name!r}. As it stands, "
                "the band may be far too wide or too narrow."
            )
        else:
            notes.warn(
                f"{start} they come from {among}, some in several arms. If each row is a recording "
                f"of its own, pass cluster={name!r}. If they are stages of one, keep one row each."
            )
        return


def _is_nested(inner: Ints, outer: Ints) -> bool:
    return bool(ids.combined(inner, outer).max() == ids.combined(inner).max())


def _is_person(sample: Sample, table: pd.DataFrame, owner: _Owner, is_key: bool) -> bool:
    """A "patient" may be a number that every centre uses. So more evidence is asked for."""
    if not is_key and (owner.size == 2 or not guesses.names_an_id(owner.name)):
        return False
    skip = [owner.name, *sample.responses]
    if is_key:
        is_named, others = not guesses.names_an_occasion(owner.name), rows.names(table, skip)
    else:
        is_named = guesses.names_a_person(owner.name)
        discrete = [name for name in rows.names(table, skip) if rows.is_discrete(table, name)]
        by_name = dict(rows.coded(table, discrete))
        if is_named and any(_is_trait(codes, owner) for codes in by_name.values()):
            return True
        others = [
            name
            for name, codes in by_name.items()
            if codes.max() < sample.n / 2 and ids.combined(owner.codes, codes).max() + 1 == sample.n
        ]
    is_named &= all(guesses.names_an_occasion(n) or guesses.names_a_time(n) for n in others)
    return is_named or (bool(sample.panels) and _are_alike(sample, owner.codes))


def _is_trait(codes: Ints, owner: _Owner) -> bool:
    """Whether a column differs between the owners and never within one, as a person's sex does."""
    return bool(codes.max() > 0) and _is_nested(owner.codes, codes)


def _are_alike(sample: Sample, group: Ints) -> bool:
    """An analysis of variance of the curves' means, about their arm's mean."""
    means = pd.DataFrame(sample.panels[0].values).mean(axis=1).dropna()
    means -= means.groupby(sample.arm[means.index]).transform("mean")
    by_group = means.groupby(group[means.index])
    between_df, within_df = by_group.ngroups - 1, len(means) - by_group.ngroups
    within = np.square(means - by_group.transform("mean")).sum()
    if min(between_df, within_df, within) <= 0:
        return False
    f = (np.square(means).sum() - within) / between_df / (within / within_df)
    correlation = (f - 1) / (f - 1 + len(means) / by_group.ngroups)
    is_real = special.fdtrc(between_df, within_df, f) < guesses.ALIKE_LEVEL
    return bool(is_real and correlation > guesses.ALIKE)


def _check_derived_visits(panel: Panel, notes: Notes) -> None:
    """One such as "end of treatment" repeats each subject's value from one of several visits."""
    if isinstance(panel.record, Table) and len(panel.record.grid) > MOST_WAVES:
        return
    visits = panel.record.visits()
    times, sizes = np.unique(visits.time, return_counts=True)
    for time in times[sizes >= BEYOND_CHANCE][:1:-1][:3]:
        value = np.full(visits.n, np.nan)
        value[visits.subject[visits.time == time]] = visits.values[visits.time == time]
        earlier = (visits.time < time) & ~np.isnan(value[visits.subject])
        copied = earlier & (visits.values == value[visits.subject])
        sources = pd.Series(visits.time[copied]).groupby(visits.subject[copied]).max()
        with_earlier = len(np.unique(visits.subject[earlier]))
        # Few different values, or values that never change, would repeat by themselves.
        is_telling = len(np.unique(value[sources.index])) > 5 and 2 * (
            copied.sum() - len(sources)
        ) < (earlier.sum() - len(sources))
        if (
            is_telling
            and len(sources) >= guesses.NEARLY_ALL * with_earlier
            and sources.nunique() > 1
        ):
            notes.warn(
                f"{panel.name} at {panel.axis.name} {panel.axis.text(time)} repeats an earlier "
                f"value of {len(sources):,} subjects, so it looks like a derived visit, such as "
                "'end of treatment'. It makes those who left seem to return, which biases the real "
                "visits too. Leave it out of the data."
            )


def _check_channels(panel: Panel, notes: Notes) -> None:
    shape = panel.axis.on_grids(panel.grid[:1], np.zeros(1))[0].shape
    few, many = sorted(shape)
    if panel.axis.argument_names != ("row", "column") or not (
        1 < few <= min(guesses.MOST_CHANNELS, many / guesses.TIMES_PER_CHANNEL)
    ):
        return
    names = [f"{panel.name}{j + 1}" for j in range(few)]
    index = "[:, :, {}]" if shape[1] == few else "[:, {}]"
    entries = ", ".join(f"{name!r}: array{index.format(j)}" for j, name in enumerate(names))
    notes.warn(
        f"{panel.name} was read as {shape[0]} × {shape[1]} images, whose average mixes all the "
        f"points. If it holds {few} curves, such as a joint's angles, write '{' + '.join(names)} ~ "
        f"...' with curves={{{entries}}}. If they are images, give grid=(rows, columns)."
    )
