"""What a config that names no models or reconcilers gets. docs/accuracy.md measures this set."""

from typing import Any

from flowrec.calendar import DAY, Calendar

LONGEST_ETS_SEASON = 24  # ETS estimates a state for each period of the season, which is slow and poor beyond this

Entries = dict[str, dict[str, Any]]

RECONCILERS: Entries = {
    "flowrec": {"lower": "auto"},
    "structural": {"method": "flowrec", "weights": "structural", "lower": "auto"},
    "mint": {},
    "bu": {},
}
ON_REQUEST: Entries = {"shrink": {"method": "flowrec", "weights": "shrink", "lower": "auto"}}  # if a key names it


def combinations(pinned: str | None) -> list[str]:
    return ["blend", *(name for name in ("mean", "median") if name == pinned)]


def models(freq: str, season: int, pinned: str | None = None) -> Entries:
    """The pooled models, and quick ones that err in other ways. A few more are there for a config that pins them."""
    calendar, own = Calendar(freq), {"adjust": True}
    recent = own | {"max_history": max(200, 4 * season)}
    ets = (
        {"model": "ANN", "season_length": 1}
        if season > LONGEST_ETS_SEASON
        else {"model": "ANA" if season > 1 else "ZZN"}
    )
    known: Entries = {
        "PooledTrees": {},
        "PooledLinear": {},
        "AutoETS": ets | recent,
        "DynamicOptimizedTheta": recent,
        "MSTL": own,
        "SeasonalNaive": own,
    }
    names = ["PooledTrees", "PooledLinear", "AutoETS", "SeasonalNaive"]
    week, rest = divmod(7 * DAY, calendar.step)
    if calendar.unit == "second" and not rest and week > season:  # within a day, people's flows also follow the week
        known["WeeklyNaive"] = {"class": "SeasonalNaive", "season_length": week} | own
        known["WeeklySmoothing"] = {"class": "SeasonalExponentialSmoothing", "season_length": week, "alpha": 0.5} | own
        names = ["PooledTrees", "PooledLinear", "WeeklySmoothing", "WeeklyNaive", "SeasonalNaive"]
    elif calendar.unit in ("month", "step") or (calendar.unit == "day" and calendar.step > 1):  # trends count here
        names.append("DynamicOptimizedTheta")
    return {name: known[name] for name in (*names, pinned) if name in known}


def coarser_models(season: int) -> Entries:
    """For the frequencies of `temporal`, whose forecast is the mean of these."""
    recent = {"max_history": max(200, 4 * season)}
    ets = {"model": "ANA"} if 1 < season <= LONGEST_ETS_SEASON else {"model": "ANN", "season_length": 1}
    return {"AutoETS": ets | recent, "DynamicOptimizedTheta": recent}
