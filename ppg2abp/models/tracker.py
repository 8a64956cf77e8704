"""Cuff conditioning: from a network's outputs at the readings and now, the pressure now.

Each earlier reading gives an estimate: its value plus the change that the PPG shows since. The
network's uncalibrated level gives one more. They are weighted by the readings' ages. The few
parameters are fitted on subjects that the network did not train on, where its errors are as
large as they will be in use.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ppg2abp.dsp.windows import Windows
from ppg2abp.models.estimator import Cuff

AGE_KNOTS_S = (0.0, 10.0, 60.0, 300.0, 1800.0, 7200.0)
READINGS = 8  # the latest ones that count
CONTEXT_S = 40.0
HISTORY_S = 7200.0
SIGNALS = 6  # level and change of SBP and DBP, log amplitude, log heart rate
UNIT_MMHG = 10.0
PERSONAL_GAIN_RANGE = (0.3, 2.0)


def _running_mean(values: np.ndarray, time_s: np.ndarray, memory_s: float) -> np.ndarray:
    """An exponentially weighted mean of the past, on uneven times."""
    decay = np.exp(-np.diff(time_s, prepend=time_s[0]) / memory_s)
    sums = np.column_stack([values, np.ones(len(values))])
    shift = 1
    while shift < len(sums):  # a prefix scan of sum[i] = value[i] + decay[i] * sum[i - 1]
        sums[shift:] += decay[shift:, None] * sums[:-shift]
        decay[shift:] = decay[shift:] * decay[:-shift]
        shift *= 2
    return sums[:, :-1] / sums[:, -1:]


@dataclass
class Trace:
    """What the network saw in each window, with its recent and its long-run mean."""

    time_s: Tensor
    signals: Tensor  # (windows, 3, SIGNALS)

    @classmethod
    def of(cls, windows: Windows, level: np.ndarray, change: np.ndarray) -> "Trace":
        table = windows.table
        time_s = table["start_s"].to_numpy(float)
        logs = np.log(np.maximum(table[["amplitude", "hr_bpm"]].to_numpy(float), 1e-30))
        values = np.column_stack([level / UNIT_MMHG, change / UNIT_MMHG, 3 * logs])
        signals = np.empty((len(table), 3, SIGNALS))
        for rows in windows.records():
            now = values[rows]
            # Amplitude and rate count only as changes, so the sensor's gain drops out.
            known = np.isfinite(now[:, 4:])
            now[:, 4:] = np.where(known, now[:, 4:] - now[known.argmax(0), [4, 5]], 0)
            means = [_running_mean(now, time_s[rows], span) for span in (CONTEXT_S, HISTORY_S)]
            signals[rows] = np.stack([now, *means], axis=1)
        return cls(torch.tensor(time_s), torch.from_numpy(signals).float())


@dataclass
class Queries:
    """Windows that follow a reading, each with its latest readings, the newest first."""

    row: Tensor
    reading_row: Tensor  # -1 where there are fewer
    reading: Tensor

    @classmethod
    def of(cls, windows: Windows, cuff: Cuff, readings: int = READINGS) -> "Queries":
        latest = cuff.latest(windows)
        row = np.flatnonzero(latest >= 0)
        record = np.empty(len(windows), dtype=int)
        for number, rows in enumerate(windows.records()):
            record[rows] = number
        earlier = latest[row, None] - np.arange(readings)
        known = earlier >= 0
        earlier = np.maximum(earlier, 0)
        known &= record[cuff.row[earlier]] == record[row, None]
        return cls(
            torch.from_numpy(row),
            torch.from_numpy(np.where(known, cuff.row[earlier], -1)),
            torch.from_numpy(cuff.pressures[earlier]).float(),
        )

    def __getitem__(self, rows: Tensor) -> "Queries":
        return Queries(self.row[rows], self.reading_row[rows], self.reading[rows])


def _by_age(age_s: Tensor) -> Tensor:
    """Weights that interpolate between the knots, in log time."""
    knots = np.log1p(AGE_KNOTS_S)
    place = np.interp(np.log1p(age_s.clamp(min=0).numpy()), knots, np.arange(len(knots)))
    return (
        1 - (torch.from_numpy(place).float()[..., None] - torch.arange(len(knots))).abs()
    ).relu()


class Tracker(nn.Module):
    centre: Tensor
    level: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(2))
        start = torch.zeros(2, 2, SIGNALS, 2)
        start[:, 0, 2, 0] = start[:, 0, 3, 1] = 0.7
        self.change = nn.Parameter(start)  # since a reading, and from the long-run mean
        # Not fitted: it acts between people, and a few dozen are too few to learn it from.
        self.register_buffer("level", 0.3 * torch.eye(2).repeat(2, 1))
        self.bias = nn.Parameter(torch.zeros(2))
        self.gain = nn.Parameter(torch.ones(len(AGE_KNOTS_S), 2))
        self.personal_gain = nn.Parameter(torch.zeros(2))
        self.trust = nn.Parameter(torch.linspace(4, 0, len(AGE_KNOTS_S))[:, None].repeat(1, 2))

    def forward(self, trace: Trace, queries: Queries) -> Tensor:
        now, then = trace.signals[queries.row], trace.signals[queries.reading_row]
        reading, centre = queries.reading / UNIT_MMHG, self.centre / UNIT_MMHG
        age_s = trace.time_s[queries.row, None] - trace.time_s[queries.reading_row]
        age = _by_age(age_s)

        usual = torch.cat([now[:, 2, :2] - centre, now[:, 2, 2:4]], dim=1)
        lately = (now[:, :2] - now[:, 2:]).flatten(-2)
        alone = centre + self.bias + usual @ self.level + lately @ self.change[1].flatten(0, 1)

        change = (now[:, None, :2] - then[:, :, :2]).flatten(-2) @ self.change[0].flatten(0, 1)
        # Someone whose pressure is higher than their pulse suggests also swings further.
        surprise = reading - (alone[:, None] - change)
        personal = (1 + 0.2 * self.personal_gain * surprise).clamp(*PERSONAL_GAIN_RANGE)
        followed = reading + (age @ self.gain) * personal * change

        score = (age @ self.trust).masked_fill(queries.reading_row[..., None] < 0, -torch.inf)
        weights = torch.cat([score, torch.zeros_like(score[:, :1])], dim=1).softmax(1)
        blended = (weights * torch.cat([followed, alone[:, None]], dim=1)).sum(1) * UNIT_MMHG
        return torch.where(age_s[:, :1] == 0, queries.reading[:, 0], blended)

    def fit(self, trace: Trace, queries: Queries, truth: Tensor, weight: Tensor) -> None:
        """Minimise the absolute error of `queries`, drawn in proportion to `weight`."""
        steps, generator = 300, torch.Generator().manual_seed(0)
        drawn = torch.multinomial(weight, steps * 512, replacement=True, generator=generator)
        self.centre.copy_(truth[queries.row[drawn]].mean(0))
        start = self.change.detach().clone()
        slow = [self.change, self.gain, self.personal_gain]
        fast = [self.bias, self.trust]
        groups: list[dict[str, Any]] = [{"params": slow}, {"params": fast, "lr": 0.06}]
        optimiser = torch.optim.Adam(groups, lr=0.015)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        with torch.enable_grad():
            for rows in drawn.view(steps, -1):
                chosen = queries[rows]
                loss = (self(trace, chosen) - truth[chosen.row]).abs().mean()
                optimiser.zero_grad()
                (loss + 0.5 * (self.change - start).square().sum()).backward()
                optimiser.step()
                schedule.step()
