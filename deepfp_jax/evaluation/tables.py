"""Statistics of a comparison, and tables of them."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deepfp_jax import objectives
from deepfp_jax.evaluation import user_rates
from deepfp_jax.evaluation.compare import YARDSTICKS, Measured

_WIDTH = 80


def format_version(has_conditions: bool, is_joint: bool) -> int:
    """The oldest in which every field means what it meant."""
    return 3 if is_joint else 2 if has_conditions else 1


def standard_error(values: np.ndarray) -> float | None:
    return float(values.std(ddof=1) / math.sqrt(len(values))) if len(values) > 1 else None


def share(values: np.ndarray, reference: np.ndarray) -> tuple[float | None, float | None]:
    """The ratio of means in percent, and its standard error for paired samples."""
    if not reference.any():
        return None, None
    ratio = float(values.mean() / reference.mean())
    return 100 * ratio, standard_error(100 * (values - ratio * reference) / reference.mean())


def matching_iterations(wsr: float, trace: np.ndarray) -> int | None:
    """The first iteration whose mean rate reaches `wsr`, if any does."""
    reached = np.flatnonzero(trace >= wsr * (1 - 1e-6))
    return int(reached[0]) if reached.size else None


def summarise(measured: Sequence[Measured]) -> list[dict[str, Any]]:
    """One row per entry. WMMSE-100 must be among them, and FastFP-100 where it serves."""
    by_label = {item.entry.label: item for item in measured}
    fastfp, wmmse = by_label.get(YARDSTICKS[0].label), by_label[YARDSTICKS[1].label]
    rows = []
    for item in measured:
        entry, wsr, seconds = item.entry, item.wsr, item.seconds
        of_fastfp = share(item.score, fastfp.score) if fastfp else (None, None)
        of_wmmse = share(item.score, wmmse.score)
        rows.append(
            {
                "method": entry.method,
                "iterations": entry.iterations,
                "start": entry.start,
                "sum_rate": float(wsr.mean()),
                "sum_rate_se": standard_error(wsr),
                "percent_of_fastfp": of_fastfp[0],
                "percent_of_fastfp_se": of_fastfp[1],
                "percent_of_wmmse": of_wmmse[0],
                "percent_of_wmmse_se": of_wmmse[1],
                "ms_per_problem": None if math.isnan(seconds) else 1e3 * seconds,
            }
        )
        if fastfp and item.traces_score:
            rows[-1]["fastfp_iterations"] = matching_iterations(wsr.mean(), fastfp.trace)
        if item.users:
            rows[-1] |= {
                "objective": float(item.score.mean()),
                "objective_se": standard_error(item.score),
                **user_rates.statistics(item.users.rates),
                "percent_of_floors_missed": 100
                * float((~item.users.meets_floor).sum() / max(item.users.rates.size, 1)),
            }
        rows[-1]["model"] = entry.model_name
    return rows


def with_error(value: float | None, error: float | None, digits: int = 2) -> str:
    if value is None:
        return ""
    return f"{value:.{digits}f}" + (f" ± {error:.{digits}f}" if error else "")


def cell(row: dict[str, Any], name: str, digits: int = 2) -> str:
    return with_error(row[name], row[f"{name}_se"], digits)


def match_cell(row: dict[str, Any]) -> str:
    return ">100" if row["fastfp_iterations"] is None else str(row["fastfp_iterations"])


def as_text(
    rows: list[dict[str, Any]], conditions: Mapping[str, Any], is_joint: bool = False
) -> str:
    """Under `conditions`, the flags that were given, it also shows what the users get."""
    objective = objectives.lookup(conditions.get("objective", objectives.SUM_RATE))
    head = objective.title * (not objective.has_fixed_weights or "max_rate" in conditions)
    table, names = [], _names(rows)
    for row in rows:
        line = {
            "Method": names[row["method"], row["model"]],
            "Iter.": row["iterations"] or "",
            "bit/s/Hz": cell(row, "sum_rate"),
            head: head and cell(row, "objective", 3),
            "% FastFP-100": cell(row, "percent_of_fastfp", 1),
            "% WMMSE-100": cell(row, "percent_of_wmmse", 1),
        }
        line.pop("", None)
        if is_joint:
            del line["% FastFP-100"]
        if conditions or is_joint:
            line["5th pct."] = f"{row['fifth_percentile_user_rate']:.3f}"
        if "min_rate" in conditions:
            line["% missed"] = f"{row['percent_of_floors_missed']:.1f}"
        line["ms"] = f"{row['ms_per_problem']:.2f}"
        table.append(line | ({"Match": match_cell(row)} if "fastfp_iterations" in row else {}))
    notes = {
        "ms": "± is one standard error. ms: per problem in a batch, without compilation.",
        "Match": "Match: FastFP iterations that reach the same mean rate.",
        head: f"{head}: the objective, which the shares compare.",
        "5th pct.": "5th pct.: of the user rates. All rates are on the true channels.",
        "% missed": "% missed: users below their floor.",
    }
    lines = [notes[name] for name in notes if name in table[0]]
    for start in dict.fromkeys(row["start"] for row in rows if row["iterations"]):
        methods = {
            row["method"]: None for row in rows if row["iterations"] and row["start"] == start
        }
        lines += textwrap.wrap(
            f"Start {start}: {', '.join(methods)}.", _WIDTH, break_on_hyphens=False
        )
    lines += [f"Weights of {name}: {x}" for (_, x), name in names.items() if x]
    return "\n".join([columns(table), "", *lines])


def _names(rows: list[dict[str, Any]]) -> dict[tuple[str, str | None], str]:
    """By method and model. A method with several models numbers them."""
    names, pairs = {}, dict.fromkeys((row["method"], row["model"]) for row in rows)
    for method, model in pairs:
        own = [other for name, other in pairs if name == method]
        names[method, model] = f"{method}#{own.index(model) + 1}" if own[1:] else method
    return names


def columns(rows: list[dict[str, Any]], repeated: int = 2) -> str:
    """For a terminal. Columns that do not fit go below, with the first `repeated` ones again."""
    cells = {name: [name, *(str(row[name]) for row in rows)] for name in rows[0]}
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in cells.values()]
    tables = [padded[:repeated]]
    for column in padded[repeated:]:
        if len("  ".join(each[0] for each in [*tables[-1], column])) > _WIDTH:
            tables.append(padded[:repeated])
        tables[-1].append(column)
    return "\n\n".join(
        "\n".join("  ".join(line).rstrip() for line in zip(*table, strict=True)) for table in tables
    )


def markdown(rows: list[dict[str, Any]]) -> str:
    """Aligned, so that it also reads well in a terminal."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names, *([str(row.get(name, "")) for name in names] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(map(str.ljust, line, widths)) for line in cells)
    return "\n".join(f"| {line} |" for line in lines)
