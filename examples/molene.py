"""The Molène weather data: hourly readings of stations in Brittany, January 2014 (Météo-France)."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import torch
from paper.reporting import data_path
from torch import Tensor

TRAIN, VALIDATION, TEST = slice(0, 432), slice(432, 528), slice(528, 744)
SOURCE = (
    "tables made from Original_Data/ of github.com/bgirault-usc/Molene-Dataset. hourly.csv.gz has "
    "the columns numer_sta, date and one per variable; stations.csv has numer_sta, lat and lon."
)
# Wind directions and the code for the state of the ground: differences of these mean nothing.
NOT_QUANTITIES = ("dd", "dxy", "dxi", "etat_sol")


class Weather(NamedTuple):
    x: Tensor  # [D, 744], station after station, standardised on the training hours; gaps are NaN
    sensors: Tensor  # [stations, variables]: which series x holds
    variables: list[str]
    pos: Tensor  # [stations, 2], in kilometres east and north


def load(variables: Sequence[str] | None = None) -> Weather:
    """The series that are at least 90% complete and not constant, at the located stations."""
    hourly = pd.read_csv(data_path("molene/hourly.csv.gz", SOURCE), parse_dates=["date"])
    stations = pd.read_csv(data_path("molene/stations.csv", SOURCE), index_col="numer_sta")
    stations = stations[stations.index.isin(hourly.numer_sta)]
    hourly = hourly.set_index(["numer_sta", "date"])
    names = list(variables or hourly.columns.drop(list(NOT_QUANTITIES)))
    hours = pd.date_range("2014-01-01", periods=TEST.stop, freq="h")
    table = hourly[names].reindex(pd.MultiIndex.from_product([stations.index, hours]))
    readings = torch.tensor(table.to_numpy(float)).view(len(stations), len(hours), -1).mT

    centred = readings - readings[..., TRAIN].nanmean(-1, keepdim=True)
    spread = centred[..., TRAIN].square().nanmean(-1, keepdim=True).sqrt()
    sensors = (readings.isnan().double().mean(-1) <= 0.1) & (spread[..., 0] > 1e-9)
    lon, lat = torch.tensor(stations[["lon", "lat"]].to_numpy()).deg2rad().T
    pos = 6371 * torch.stack([(lon - lon.mean()) * lat.mean().cos(), lat - lat.mean()], 1)
    return Weather((centred / spread)[sensors], sensors, names, pos)


def rmse(estimate: Tensor, truth: Tensor) -> float:
    """The error over the entries at which `truth` is not NaN."""
    return (estimate - truth)[~truth.isnan()].square().mean().sqrt().item()
