"""Warm starts, which are asked for with `fit(start=...)`.

`checks` uses this file to find which settings a fit inherits from its start and which it chooses
again. `advice` uses it to compare the new ROM with the start.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from jopinf.data.reduction import BasisRequest
from jopinf.data.trajectory import Trajectory, get_snapshot_weights
from jopinf.errors import require, silence
from jopinf.model.model import Model
from jopinf.rom.measures import evaluate, pool_errors
from jopinf.rom.record import Record
from jopinf.rom.rom import ROM
from jopinf.rom.run_prediction import count_missing_runs
from jopinf.thresholds import EXACT, TIE_FACTOR
from jopinf.wording import Advice


def check_start(start: Any, basis: Any) -> tuple[ROM | None, Model | None]:
    """Check the argument `start`, and return its ROM and its model. Each is None if absent."""
    require(
        start is None or isinstance(start, ROM | Model),
        f"start must be a ROM or a jopinf.Model; found {type(start).__name__}.",
    )
    require(
        not isinstance(start, ROM) or basis is None or basis is False,
        "start brings its own basis; drop basis=, or pass start=rom.model.",
    )
    return (start, start.model) if isinstance(start, ROM) else (None, start)


def describe_start(
    start_rom: ROM | None, start: Model | None, arguments: dict[str, Any]
) -> tuple[dict[str, Any], set[str]]:
    """Work out which settings a fit inherits from its start.

    A fit inherits nothing here if the user gives a form. It chooses again what the start's own fit
    chose, unless the user gives a size for the basis or the start has delays or feedthrough.

    Returns:
        The inherited arguments of `fit` by name, and those of "form" and "rank" that are to be
        chosen again.
    """
    if start is None or arguments["form"] is not None:
        return {}, set()
    discrete = arguments["discrete"]
    inherited = {
        "form": [*start.form, *start.known],
        "delays": arguments["delays"] or start.delays,
        "feedthrough": arguments["feedthrough"] or start.feedthrough,
        "discrete": start.step is not None if discrete is None else discrete,
        "order": start.stack - start.delays if arguments["order"] is None else arguments["order"],
    }
    record = start_rom and start_rom.record
    has_size = any(arguments[name] is not None for name in ("rank", "energy", "basis"))
    if not record or not (chosen := record.chosen) or has_size or start.delays or start.feedthrough:
        return inherited, set()
    ranks = {trial.rank for trial in record.trials}
    is_chosen = {"form": chosen.form, "rank": "rank" in dict(chosen.settings) or len(ranks) > 1}
    return inherited, {name for name, was_chosen in is_chosen.items() if was_chosen}


def reopen_basis(start_rom: ROM, chooses_rank: bool) -> BasisRequest:
    """Return the request for the basis of the candidates that compete with a start.

    The new basis keeps the start's inner product, variables and lift. The centring is left to the
    search, and so is a scaling that the search can choose. Unless `chooses_rank` is set, the rank
    is the start's.
    """
    basis = start_rom.basis
    transform = basis.transform.but(center=None, scale=basis.transform.scale or None)
    if isinstance(transform.scale, str) and transform.scale in ("deviation", "level"):
        transform = transform.but(scale=None)
    # A start without singular values has a basis that the user gave, which is kept.
    if not (chooses_rank or start_rom.record.singular_values.size):  # type: ignore[union-attr]
        return BasisRequest(None, None, basis, None, basis.transform, False)
    rank = None if chooses_rank else basis.rank
    return BasisRequest(rank, None, None, basis.inner_product.matrix, transform, False)


def compare_with_start(
    options: Any, record: Record, runs: Sequence[Trajectory]
) -> Iterator[Advice]:
    """Yield warnings if the new ROM is worse than its start.

    The new ROM may have dropped the start without having seen all of the start's training runs. Or
    it may be less accurate on the present runs than the start is with its curved decoder.
    """
    if (start_rom := options.start_rom) is None:
        return
    is_start_dropped = options.start_candidate and not record.inherits
    if is_start_dropped and (count := count_missing_runs(start_rom, runs)):
        yield Advice.of("start-forgotten", count=count)
    # The search has compared the two models only with linear decoders.
    if start_rom.basis.curve is not None:
        with silence():
            errors = [evaluate(start_rom, run) for run in runs]
        accuracy = pool_errors(errors, [get_snapshot_weights(run) for run in runs])
        before = max(quantity.error for quantity in accuracy)
        after = max(quantity.error for quantity in record.accuracy)
        if after > max(TIE_FACTOR * before, EXACT["float64"]):
            yield Advice.of("worse-than-start", before=before, after=after)
