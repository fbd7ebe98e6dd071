"""The models and reconcilers of a config that names none. docs/accuracy.md measures this set."""

from typing import Any

from flowrec.calendar import DAY, Calendar

LONGEST_ETS_SEASON = 24  # ETS estimates a state for each period of the season, which is slow and poor beyond this
# ETS and Theta are fitted on the last periods only: this many, or this many seasons if that is longer.
RECENT_PERIODS = 200
RECENT_SEASONS = 4

Options = dict[str, Any]  # of one model or reconciler, as a config would give them
Entries = dict[str, Options]  # by name

LEVEL_ONLY: Options = {"model": "ANN", "season_length": 1}  # ETS with neither a trend nor a season

RECONCILERS: Entries = {
    "flowrec": {"lower": "auto"},
    "structural": {"method": "flowrec", "weights": "structural", "lower": "auto"},
    "mint": {},
    "bu": {},
}
# These join the default set only if `publish.reconciler` or `update.reconciler` names them.
RECONCILERS_ON_REQUEST: Entries = {"shrink": {"method": "flowrec", "weights": "shrink", "lower": "auto"}}


def combinations(pinned: str | None) -> list[str]:
    """Returns the blend, and the mean or the median too if `publish.model` pins it."""
    return ["blend", pinned] if pinned in ("mean", "median") else ["blend"]


def models(freq: str, season: int, pinned: str | None = None) -> Entries:
    """Returns the pooled models, and quick ones that err in other ways.

    `pinned` is the config's `publish.model`. It joins the set if it is one of the few more that are known here.
    """
    calendar = Calendar(freq)
    adjusted: Options = {"adjust": True}
    adjusted_recent = adjusted | _recent_history(season)
    known: Entries = {
        "PooledTrees": {},
        "PooledLinear": {},
        "AutoETS": _ets_form(season, without_season={"model": "ZZN"}) | adjusted_recent,
        "DynamicOptimizedTheta": adjusted_recent,
        "MSTL": adjusted,
        "SeasonalNaive": adjusted,
    }
    names = ["PooledTrees", "PooledLinear", "AutoETS", "SeasonalNaive"]

    week, remainder = divmod(7 * DAY, calendar.step)  # in periods, if the calendar counts seconds
    if calendar.unit == "second" and remainder == 0 and week > season:
        # Within a day, people's flows also follow the week.
        known["WeeklyNaive"] = {"class": "SeasonalNaive", "season_length": week} | adjusted
        known["WeeklySmoothing"] = {"class": "SeasonalExponentialSmoothing", "season_length": week, "alpha": 0.5}
        known["WeeklySmoothing"] |= adjusted
        names = ["PooledTrees", "PooledLinear", "WeeklySmoothing", "WeeklyNaive", "SeasonalNaive"]
    elif calendar.unit in ("month", "step") or (calendar.unit == "day" and calendar.step > 1):
        names.append("DynamicOptimizedTheta")  # trends count at these frequencies
    if pinned in known:
        names.append(pinned)
    return {name: known[name] for name in names}


def coarser_models(season: int) -> Entries:
    """Returns the models for a frequency of `temporal`, whose forecast is their mean."""
    recent = _recent_history(season)
    return {"AutoETS": _ets_form(season, without_season=LEVEL_ONLY) | recent, "DynamicOptimizedTheta": recent}


def _recent_history(season: int) -> Options:
    return {"max_history": max(RECENT_PERIODS, RECENT_SEASONS * season)}


def _ets_form(season: int, without_season: Options) -> Options:
    """Chooses the form of ETS. Its letters are the error, trend and season: Additive, None, or Z to let it choose."""
    if season > LONGEST_ETS_SEASON:
        return LEVEL_ONLY
    return {"model": "ANA"} if season > 1 else without_season
