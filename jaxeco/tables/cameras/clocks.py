"""Between moments and what a zone's clocks showed at them, both in milliseconds."""

from datetime import tzinfo

import numpy as np
import pandas as pd


def on_clock(exact: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """What the zone's clocks showed at these moments."""
    if zone is None:
        return exact
    return _milliseconds(pd.DatetimeIndex(exact.astype("datetime64[ms]"), tz="UTC").tz_convert(zone).tz_localize(None))


def off_clock(wall: np.ndarray, zone: tzinfo | None) -> np.ndarray:
    """The first moments at which the zone's clocks showed these times, or had passed them."""
    if zone is None:
        return wall
    times = pd.DatetimeIndex(wall.astype("datetime64[ms]"))
    local = times.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
    return _milliseconds(local.tz_convert(None))


def _milliseconds(times: pd.DatetimeIndex) -> np.ndarray:
    return times.to_numpy().astype("datetime64[ms]").astype(np.int64)
