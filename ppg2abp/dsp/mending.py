"""A window made of its clean beats alone."""

import numpy as np


def from_beats(x: np.ndarray, spans: np.ndarray, first: int, stop: int) -> np.ndarray:
    """Samples `first` to `stop` of a wave that has only the beats of `x` in these `spans`.

    The beats stay where they are, and copies of them, stretched to fit, fill the rest. Each is
    tilted to start and end at 0. `first` and `stop` may lie beyond the ends of `x`.
    """
    starts, lengths = spans[:, 0], spans[:, 1] - spans[:, 0]
    usual = float(np.median(lengths))
    lead, trail = (
        np.ceil(max(gap, 0) / usual) + 1 for gap in (starts[0] - first, stop - starts[-1])
    )
    holes = zip(
        [starts[0] - lead * usual, *spans[:, 1]],
        [*starts, spans[-1, 1] + trail * usual],
        strict=True,
    )
    # The copies are of the beats that need the least stretching.
    models = np.argsort(np.abs(lengths - usual), kind="stable")[: (len(spans) + 1) // 2]
    edges: list[float] = []
    sources: list[int] = []
    for number, (start, end) in enumerate(holes):
        copies = max(1, round((end - start) / usual)) if end - start > 1 else 0
        for copy in range(copies):
            edges.append(start + (end - start) * copy / copies)
            sources.append(models[len(sources) % len(models)])
        edges.append(end)
        sources.append(number)

    place = np.interp(np.arange(first, stop), edges, np.arange(len(edges)))
    piece = place.astype(np.intp)
    beat, phase = np.array(sources)[piece], place - piece
    index = np.arange(len(x))
    low, high = np.interp(spans, index, x).T
    wave = np.interp(starts[beat] + phase * lengths[beat], index, x)
    return wave - low[beat] - (high - low)[beat] * phase
