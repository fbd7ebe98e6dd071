"""What a config that names no models or reconcilers gets. docs/accuracy.md measures this set."""

from typing import Any

from flowrec.calendar import DAY, Calendar

LONGEST_ETS_SEASON = 24  # ETS estimates a state for each period of the season, which is slow and poor beyond this

COMBINATIONS = ["median", "mean"]
RECONCILERS: dict[str, dict[str, Any]] = {
    "flowrec": {"lower": "auto"},
    "shrink": {"method": "flowrec", "weights": "shrink", "lower": "auto"},
    "mint": {},
    "bu": {},
}


def models(freq: str, season: int) -> dict[str, dict[str, Any]]:
    """Quick models that err in different ways, so that their median is seldom bad."""
    found: dict[str, dict[str, Any]] = {"DynamicOptimizedTheta": {}}
    if season > LONGEST_ETS_SEASON:
        found["MSTL"] = {}
    else:
        found["AutoETS"] = {"model": "ANA" if season > 1 else "ZZN"}
    calendar = Calendar(freq)
    week, rest = divmod(7 * DAY, calendar.step)
    if calendar.unit != "second" or rest or week <= season:
        return found | {"SeasonalNaive": {}}
    # Within a day, people's flows also follow the week.
    return found | {
        "WeeklyNaive": {"class": "SeasonalNaive", "season_length": week},
        "WeeklySmoothing": {"class": "SeasonalExponentialSmoothing", "season_length": week, "alpha": 0.5},
    }
