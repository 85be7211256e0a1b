"""Denoise a month of weather readings in one call, on a ragged sheaf.

Each station's stalk holds its own sensors, and an edge compares the sensors that two neighbouring
stations share. Noise is added to the standardised readings, and one Chebyshev filter smooths all
744 hours. Each method's strength is chosen on the validation hours.
"""

from collections.abc import Callable, Sequence
from functools import partial

import molene
import torch
from matplotlib.figure import Figure
from molene import TEST, VALIDATION, rmse
from paper.reporting import parse_arguments, print_table, save_figure
from torch import Tensor

import sheaftorch as st

NOISE_STD, NEIGHBORS, ORDER = 0.5, 6, 30
STRENGTHS = (0.03, 0.06, 0.125, 0.25, 0.5, 1.0, 2.0)


def smooth(L: st.Laplacian, x: Tensor, strength: float) -> Tensor:
    """Apply the response 1 / (1 + strength * frequency) to every hour at once."""
    low_pass = st.Polynomial.approximate(st.responses.tikhonov(strength), ORDER, L.lambda_max())
    with st.backend("numba"):
        return low_pass(x, L)


def smooth_padded(L: st.Laplacian, sensors: Tensor, x: Tensor, strength: float) -> Tensor:
    """What a plain graph allows: one channel per variable, and zeros for absent sensors."""
    padded = x.new_zeros(*sensors.shape, x.shape[1])
    padded[sensors] = x
    return smooth(L, padded.flatten(1), strength).view_as(padded)[sensors]


def draw(sheaf: st.Sheaf, weather: molene.Weather, noisy: Tensor, filtered: Tensor) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    st.plot.graph(sheaf, weather.x.nan_to_num(), pos=weather.pos, ax=left)
    left.set_title("Stations, and their disagreement over the month")
    row = (weather.sensors.nonzero()[:, 1] == weather.variables.index("t")).nonzero()[0, 0]
    hours = range(TEST.start, TEST.stop)
    right.plot(hours, noisy[row, TEST], ".", color="silver", label="noisy")
    right.plot(hours, weather.x[row, TEST], color="black", label="measured")
    right.plot(hours, filtered[row, TEST], label="filtered")
    right.set(xlabel="hour", ylabel="standardised", title="Temperature at the first station")
    right.legend()
    return figure


def main(argv: Sequence[str] | None = None) -> dict[str, list[float]]:
    arguments = parse_arguments(__doc__, argv)
    torch.manual_seed(arguments.seed)
    weather = molene.load()
    edge_index, clean = st.data.knn_graph(weather.pos, NEIGHBORS), weather.x
    sheaf = st.data.sensor_sheaf(edge_index, weather.sensors, dtype=clean.dtype)
    graph = st.Sheaf.from_graph(edge_index, dtype=clean.dtype)
    print(sheaf)
    # The few real gaps enter as the series' mean, and are not scored.
    noisy = (clean + NOISE_STD * torch.randn_like(clean)).nan_to_num()

    methods: dict[str, Callable[[Tensor, float], Tensor]] = {
        "each series shrunk alone": lambda x, strength: x / (1 + strength),
        "graph, padded with zeros": partial(smooth_padded, graph.laplacian(), weather.sensors),
        "sheaf of sensors": partial(smooth, sheaf.laplacian()),
    }
    strengths, estimates = STRENGTHS[2:4] if arguments.quick else STRENGTHS, {"noisy": noisy}
    for name, method in methods.items():
        errors = [rmse(method(noisy[:, VALIDATION], s), clean[:, VALIDATION]) for s in strengths]
        _, strength = min(zip(errors, strengths, strict=True))
        print(f"{name}: strength {strength}")
        estimates[name] = method(noisy, strength)

    results = {
        name: [rmse(x, clean), rmse(x[:, TEST], clean[:, TEST])] for name, x in estimates.items()
    }
    print_table("RMSE", ["all hours", "test hours"], results)
    figure = draw(sheaf, weather, noisy, estimates["sheaf of sensors"])
    save_figure(figure, arguments.output / "molene_denoising.png")
    return results


if __name__ == "__main__":
    main()
